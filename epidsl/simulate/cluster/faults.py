"""What can be wrong with a cluster."""

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic


def unusable(message: str, fix: str) -> RunError:
    return RunError([Diagnostic("E0810", message, None, fix)])


def other_version(who: str, what: str, theirs: str | None, ours: str) -> RunError:
    has = f"has {what} {theirs}" if theirs else f"does not have {what}"
    return unusable(f"{who} {has}, and this is {what} {ours}", f"install {what} {ours} there, and start it again")


def lost_scheduler() -> RunError:
    fix = "check that it is still running, and that nobody restarted the cluster or closed the client"
    return unusable("the scheduler went away or cancelled the runs", fix)

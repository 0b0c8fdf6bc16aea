"""Draw from the posterior distribution of params, given a data file."""

from argparse import ArgumentParser, Namespace
from functools import partial

from epidsl.cli.options import add_data, fit_request_of, network_of, tell, warn, watched, write_each

EXAMPLE = "epidsl sample school.epi school.csv --out draws.csv --plot posterior.png"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_data(parser)
    add("--estimate", metavar="a,b", action="append", help="the params (default: those with a prior or no value)")
    add("--chains", metavar="N", type=int, help="how many chains (default: 4)")
    add("--draws", metavar="N", type=int, help="how many draws to keep from each (default: 1000)")
    add("--warmup", metavar="N", type=int, help="the iterations before those (default: 500, or 1000 for metropolis)")
    add("--sampler", choices=("nuts", "metropolis"), help="(default: nuts where there is an exact gradient)")
    add("--acceptance", metavar="P", type=float, help="the acceptance rate that NUTS aims at (default: 0.8)")
    add("--cluster", metavar="ADDRESS", help="run the chains on a Dask cluster; local starts one here")
    add("--out", metavar="FILE", help="write the draws: .csv, .parquet, .nc for ArviZ, or .json with a summary")
    add("--plot", metavar="FILE", help="draw traces, posteriors against priors, and pairs: .png, .svg or .pdf")


def execute(options: Namespace) -> int:
    from epidsl.inference.result import PICTURES
    from epidsl.inference.sampling.driver import SampleRequest, sample
    from epidsl.inference.sampling.result import TABLES, Posterior, check_posterior_output

    files = {path: endings for path, endings in ((options.out, TABLES), (options.plot, PICTURES)) if path is not None}
    for path, endings in files.items():
        check_posterior_output(path, endings)
    network = network_of(options.model, options)
    warn(network)
    how = SampleRequest(**{name: getattr(options, name) for name in SampleRequest.__annotations__})
    with watched() as watcher:
        posterior = Posterior(sample(network, fit_request_of(options), how, watcher))
    tell(posterior.warnings)
    try:
        write_each(partial(posterior.save, path) for path in files)
    finally:
        print(posterior, flush=True)
    return 0

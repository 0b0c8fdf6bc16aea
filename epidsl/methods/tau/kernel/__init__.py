"""Tau-leaping. Where a leap would be unsafe or would not pay, the general kernel's exact steps are taken."""

"""The remedies that warnings name. Each changes only what the user passed or may add."""

from jaxtemper._record import Record

LEAST_OVERLAP = 0.02
MOST_WEIGHTS_ERROR = 1e-3
FEWEST_BRIDGES = 30  # Draws that could lie on either side of a gap.
UNBRIDGED = (
    "Some rungs on the way there share too few draws to fix the ratio of their normalising "
    "constants. Use more rungs, or more samples."
)


def advice(record: Record, setting: str, if_given: str, if_not: str) -> str:
    return if_given if record.given is None or setting in record.given else if_not


def for_unsettled(record: Record) -> str:
    """For a run that has not converged. The library has done what the user left to it."""
    given = [x for x in ("num_warmup", "num_samples") if advice(record, x, x, "")]
    if "num_samples" in given:
        return f"Leave {' and '.join(given)} out, and the run goes on until it has settled."
    hotter = ""
    if record.betas[-1] > 0 and record.ladder is None:
        hotter = advice(record, "betas", "give beta_max in place of betas, ", "")
        hotter = hotter or advice(record, "beta_min", "leave beta_min out, ", "")
    return f"To go further, {hotter}raise thin, or name in watch= only the quantities that matter."

"""The remedies that warnings name. Each changes only what the user passed or may add."""

from jaxtemper._record import Record

LEAST_OVERLAP = 0.02
MOST_WEIGHTS_ERROR = 1e-3


def advice(record: Record, setting: str, if_given: str, if_not: str) -> str:
    return if_given if record.given is None or setting in record.given else if_not


def more_warmup(record: Record) -> str:
    return f"num_warmup={2 * (record.num_warmup + record.num_samples * record.thin)}"


def longer(record: Record, factor: float) -> str:
    rounded = float(f"{record.num_samples * factor:.1g}")
    return f"Run for longer, with about num_samples={rounded:.0f}."

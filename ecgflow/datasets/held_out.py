"""Who is kept out of the training of every pretrained model, so that all can be tested together."""

_SVDB = ("804", "823", "845", "857", "869", "881", "893")
_EVERY = 5
NSRDB_S = 1200.0  # Of each day.
NOISE_UNTIL_S = 900  # The rest of nstdb is for tests.


def side_of(database: str, record: str) -> str:
    """Seven people of svdb, and every fifth record of the larger databases, are for the test."""
    if database == "svdb":
        return "test" if record in _SVDB else "train"
    if database in ("ludb", "ltafdb", "challenge-2017"):
        digits = "".join(filter(str.isdigit, record.rpartition("/")[2]))
        return "train" if int(digits) % _EVERY else "test"
    return "train"

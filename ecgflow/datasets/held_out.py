"""Who is kept out of the training of every pretrained model, so that all can be tested together."""

_SVDB = ("804", "823", "845", "857", "869", "881", "893")
_EVERY = {"ludb": 5, "ltafdb": 5, "challenge-2017": 5, "ptb-xl": 2}
NSRDB_S = 1200.0  # Of each day.
NOISE_UNTIL_S = 900  # The rest of nstdb is for tests.


def side_of(database: str, record: str) -> str:
    """Seven people of svdb, and every fifth record of the larger databases, are for the test.

    Of ptb-xl, `record` names the patient, and every second one is kept from the model of beats.
    """
    if database == "svdb":
        return "test" if record in _SVDB else "train"
    if database in _EVERY:
        digits = "".join(filter(str.isdigit, record.rpartition("/")[2]))
        return "train" if int(digits) % _EVERY[database] else "test"
    return "train"

"""jsonargparse's report of a wrong type, as one sentence."""

import re

_WORDS = {
    "<class 'int'>": "a whole number",
    "<class 'float'>": "a number",
    "<class 'str'>": "text",
    "<class 'bool'>": "true or false",
    "<class 'list'>": "a list such as [a, b]",
    "<class 'dict'>": "a mapping",
    "<class 'NoneType'>": "null",
}
_LITERAL = re.compile(r"typing\.Literal\[(.*)\]")


def in_plain_words(report: str) -> str:
    """Any report that is not about simple types alone comes back as it is."""
    key = re.search(r'Parser key "(.+?)"', report)
    value = re.search(r"(?:Got|Given) value: (.*)", report)
    types = re.findall(r"Expected a (.+?)(?:\. Got value.*)?$", report, re.MULTILINE)
    if not (key and value and types and all(t in _WORDS or _LITERAL.fullmatch(t) for t in types)):
        return report
    expected = dict.fromkeys(_WORDS.get(t) or _LITERAL.sub(r"one of \1", t) for t in types)
    return f"{key[1]} must be {', or '.join(expected)}, but is {value[1].strip()}."

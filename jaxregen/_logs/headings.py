"""What a column may be, from its heading and from the form of its cells."""

import collections
import functools
import re
from collections.abc import Sequence

from jaxregen._logs.cells.dates import is_date, weekday_named
from jaxregen._logs.cells.durations import LAYOUTS, UNITS, number, parse_duration
from jaxregen._logs.cells.times import clock
from jaxregen._logs.tables.table import BLANKS, words

#: The columns that a flag can name.
KINDS = ("arrival", "service", "start", "end", "wait", "date", "outcome", "volume")
# Words that may stand in any heading without changing what the column is.
_TIME_WORDS = {*UNITS, *LAYOUTS, "time", "times", "hh", "mm", "ss"}
_FILLER = _TIME_WORDS | set(
    """
    at of in on is was the date datetime dt timestamp stamp ts utc local epoch unix avg average mean
    total customer client call job request req patient visit ticket contact order chat
    """.split()  # noqa: SIM905
)
_SERVICE = "(service|ser|serv|svc|consult|consultation|treatment|talk|processing)"
_QUEUE = "(q|queue|queued|queuing|queueing|line)"
_JOINS = f"enqueued?|joined|{_QUEUE} (start|entry|enter|entered|join|joined|arrival)"
_GAPS = "inter ?arrivals?|iat|gaps?|between( arrivals)?|arrival gap"
_STARTS = "start|started|begin|began"
_ENDS = "end|ended|exit|finish|finished|stop"
_COUNTED = "calls|contacts|requests|customers|visitors|visits|tickets|chats|orders|patients|jobs"
# For each kind, patterns for the other words of a heading, the likeliest first.
_PATTERNS = {
    "arrival": (
        "arriv(al|als|ed|e)|arr",
        "(vru|ivr) (exit|end)",
        "check|checked|checkin|enter|entered|entry|received|offered|created|opened|requested|came"
        "|submit|submitted|registered|registration|sign|signed|logged|placed|ordered|initiation",
        f"{_JOINS}|queued",
        "((interval|period|slot|bucket|half)( (start|starting|begin|beginning|end|ending))?|from)?"
        "|start ?(interval|period)|calldate",
        _GAPS,
    ),
    "service": (
        "(service|ser|serv|svc|handle|handling)( duration)?|aht|durations?|dur",
        f"{_SERVICE}( (duration|length))?|billsec|length|process|run|runtime|exec|execution|busy",
        "latency|elapsed|response|took|taken",
    ),
    "start": (
        f"({_SERVICE} )?({_STARTS})|({_STARTS}) {_SERVICE}",
        "(agent )?(answer|answered|connect|connected)( to agent)?|seen|served|called",
    ),
    "end": (
        f"({_SERVICE} )?({_ENDS})|({_ENDS}) {_SERVICE}|departure|depart|departed",
        "((check|checked) )?out|checkout|completed|completion|closed|hangup|disconnect|left|done",
    ),
    "wait": (
        f"({_QUEUE} )?(wait|waited|waiting)( (duration|length|{_QUEUE}))?",
        f"{_QUEUE}( (duration|delay))?|delay|to answer|speed (to )?answer|answer speed|asa",
    ),
    "date": ("|arrival|arrived|weekday|week|dow|datum|fecha",),
    "outcome": (
        "outcome|answered|abandon|abandoned|(abandon|abandoned|answered) flag|disposition",
        "(final )?(status|result|state)|served|handled|missed|lost|reneged|hung up|lwbs",
    ),
    "volume": (
        f"(({_COUNTED}) )?(offered|volume|forecast|expected)( ({_COUNTED}|volume))?|nco"
        f"|({_COUNTED}) queued|queued ({_COUNTED})",
        f"(({_COUNTED}) )?(received|inbound|incoming|presented)( ({_COUNTED}))?",
        f"((n|no|num|number) )?({_COUNTED}|arrivals|transactions|demand)( count)?|count|n|vol",
        f"({_COUNTED}) handled (incoming|inbound)",
        f"({_COUNTED}) (handled|answered)|(handled|answered) ({_COUNTED})",
    ),
    "lost": (
        f"(({_COUNTED}) )?(abandon|abandons|abandoned|aban|abn)( ({_COUNTED}))?",
        f"(({_COUNTED}) )?missed( ({_COUNTED}))?",
    ),
    "event": ("event( (type|name))?|action|activity", "status|state"),
    "direction": ("direction|initiation method", "type"),
    "joined": (_JOINS,),
    "hold": ("hold( duration)?",),
    "wrap": ("wrap( up)?|wrapup|acw|after work",),
    "session": ("(session|shift|clinic|run|replication|rep)( (id|no|number))?",),
    "server": ("(server|agent|doctor|operator|teller|worker|replica)( (id|name))?",),
}
# Headings of the identifier that the rows of one call share. Here `call` is no filler.
_CALL = (
    "(linked|initialcontact|conversation|interaction)id",
    "(call|contact|case|ticket|visit|request|unique)(id|uuid|ref)",
    "(customer|patient|job)?id|customer",
)
_MOMENTS, _DURATIONS = ("stamp", "clock", "number"), ("number", "clock", "span")
#: The forms of cell that each kind may have.
FORMS = {
    **dict.fromkeys(("arrival", "start", "end", "joined"), _MOMENTS),
    **dict.fromkeys(("service", "wait", "hold", "wrap"), _DURATIONS),
    **dict.fromkeys(("outcome", "session", "server", "call"), ("text", "number")),
    "direction": ("text",),
    "date": ("date", "weekday"),
    **dict.fromkeys(("volume", "lost"), ("number",)),
}


@functools.lru_cache(maxsize=4096)
def rank(kind: str, heading: str) -> int | None:
    """How well a heading names a kind: 0 is best, and None is not at all."""
    # A nested field goes by its last part, and what stands in brackets is a remark.
    name = re.sub(r"[(\[].*", "", heading[:200]) or heading[:200]
    given = words(name.rpartition(".")[2] if re.fullmatch(r"\w+(\.\w+)+", name) else name)
    if kind == "call":
        return next((i for i, form in enumerate(_CALL) if re.fullmatch(form, "".join(given))), None)
    meaning = " ".join(word for word in given if word not in _FILLER and not word.isdigit())
    if not (meaning or _TIME_WORDS.union(_STAMP_WORDS).intersection(given)):
        return None
    if kind == "wait" and re.fullmatch(_QUEUE, meaning) and not _TIME_WORDS & set(words(heading)):
        return None  # The name of a queue.
    found = (i for i, pattern in enumerate(_PATTERNS[kind]) if re.fullmatch(pattern, meaning))
    return next(found, None)


_STAMP_WORDS = ("date", "datetime", "dt", "timestamp", "stamp", "ts", "epoch")


def is_heading(cell: str) -> bool:
    if re.match(r"\s*\d", cell) or set(words(cell)) <= {*UNITS, *LAYOUTS, "hh", "mm", "ss"}:
        return False
    return any(rank(kind, cell) is not None for kind in ("arrival", "service", "start", "volume"))


def form_of(heading: str, cells: Sequence[str]) -> str:
    """The commonest among `cells`: stamp, clock, date, weekday, number, span, text or blank."""
    dated = not {"date", "day", "datum", "fecha", "dt"}.isdisjoint(words(heading))
    cells = [cell for cell in cells if cell.lower() not in BLANKS]
    if cells and all(re.search(r"\d[ T]0?0:00(:00)?$", cell) for cell in cells) and dated:
        return "date"
    forms = collections.Counter(_form(cell[:80], dated) for cell in cells)
    return forms.most_common(1)[0][0] if forms else "blank"


def _form(cell: str, dated: bool) -> str:
    if clock(cell) is not None or re.match(r"\d+ days?,? \d+:|\d+:\d\d(\S*| [ap]m) ?(-|to)", cell):
        return "clock"
    if re.search(r"\d:\d\d|^\d{8}[T ]\d{4}", cell):
        return "stamp"
    if number(cell) is not None:
        compact = dated or re.fullmatch(r"(19|20)\d{6}", cell)
        serial = dated and re.fullmatch(r"4\d{4}", cell)
        return "date" if serial or (compact and is_date(cell)) else "number"
    if parse_duration(cell) is not None:
        return "span"
    if re.search(r"\d", cell) and is_date(cell):
        return "date"
    return "text" if weekday_named(cell) is None else "weekday"

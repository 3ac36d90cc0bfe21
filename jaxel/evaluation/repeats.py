"""Shorten a list of remarks, by saying once what several of them share."""

import re
from collections.abc import Collection, Iterable

from jaxel.display.quoting import listed, shown

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
# A repeated piece of text shorter than this is never dropped. It may be no sentence at all, but
# part of a policy's name that contains a full stop.
_SHORTEST_SENTENCE = 30
_NUMBER = re.compile(r"-?\d+(?:[,.]\d+)*(?:e[+-]?\d+)?")


def said_once(texts: Iterable[str], earlier: Iterable[str] = ()) -> list[str]:
    """Remove from each text the sentences that `earlier` or a preceding text has already said.

    Short sentences are always kept. So is each text's first sentence, which also does not count as
    said for the texts that follow.
    """
    said = {sentence for text in earlier for sentence in _SENTENCE_END.split(text)}
    kept = []
    for first, *rest in map(_SENTENCE_END.split, texts):
        new = [each for each in rest if each not in said or len(each) < _SHORTEST_SENTENCE]
        kept.append(" ".join([first, *new]))
        said.update(rest)
    return kept


def grouped(
    texts: Iterable[str], policies: Collection[str], earlier: Iterable[str] = ()
) -> list[str]:
    """Merge texts that differ only in their policy and figures: keep the first, and name the rest.

    The later texts' figures are lost, so give only texts whose figures a table shows. The kept
    texts then go through `said_once`, with `earlier`.
    """
    groups: dict[str, list[tuple[str | None, str]]] = {}
    for text in texts:
        policy, general = _without_policy(text, policies)
        pattern = general if policy is None else _NUMBER.sub("#", general)
        groups.setdefault(pattern, []).append((policy, text))
    firsts = said_once((group[0][1] for group in groups.values()), earlier)
    kept = []
    for text, (_, *rest) in zip(firsts, groups.values(), strict=True):
        if others := [policy for policy, _ in rest if policy is not None]:
            whose = "its" if len(others) == 1 else "their"
            text += f" Likewise for {listed(others)}, with {whose} own figures."
        kept.append(text)
    return kept


def _without_policy(text: str, policies: Collection[str]) -> tuple[str | None, str]:
    """The policy that `text` names, and `text` with "{}" in place of that name.

    If `text` names no policy or several, this returns None and `text` unchanged.
    """
    named = [name for name in policies if repr(name) in text or shown(name) in text]
    if len(named) != 1:
        return None, text
    (name,) = named
    return name, text.replace(repr(name), "{}").replace(shown(name), "{}")

"""What a reader returns."""

from dataclasses import dataclass, field

from jaxel.bandits.data import BanditData


@dataclass(frozen=True)
class Guardrail:
    """A second outcome of the same rows, which should not worsen by more than `margin`."""

    name: str
    data: BanditData
    margin: float
    lower_is_better: bool


@dataclass(frozen=True)
class Log:
    """A log that has been read: its data, and an account of how it was read.

    Attributes:
        data: The distinct rows and their counts. Where events were dropped from the log
            (`pdrop`), the counts add up to an effective size, which is less than `events`.
        events: The number of events used.
        skipped: For each reason, how many lines or events were left out.
        lower_is_better: True when `data.rewards` holds costs, as they stand in the log.
        assumptions: What the reader had to assume, such as each weight bound, in sentences.
        warnings: Doubts about the log, in sentences.
        source: The path as it was given, or a few words on what was read.
        by: The column of the segments.
        segments: By value, the segment's events and its own log, or why it is too small to answer.
        overlap: By policy, how the fitted propensity of its action is spread over the events.
        guardrail: The second outcome, with its `name`, `data` and `margin`.
        columns: By name, how each column was read.
        assumed: The checks that were not to stop the answer.
    """

    data: BanditData
    events: float
    skipped: dict[str, int] = field(default_factory=dict)
    lower_is_better: bool = False
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    source: str = "data"
    by: str | None = None
    segments: dict[str, tuple[float, "Log | str"]] = field(default_factory=dict)
    overlap: dict[str, dict[str, float]] = field(default_factory=dict)
    guardrail: Guardrail | None = None
    columns: dict[str, str] | None = None
    assumed: tuple[str, ...] = ()

    def _risks(self, level: float) -> tuple[float, float]:
        """Each comparison's allowed chance of a wrong verdict: in the whole log, and in a segment.

        Over all comparisons they add up to 1 − `level`. If there are segments, they share one half.
        """
        whole = (1 - level) / max(self.data.policies - 1, 1) / (2 if self.segments else 1)
        answered = sum(isinstance(part, Log) for _, part in self.segments.values())
        return whole, whole / max(answered, 1)

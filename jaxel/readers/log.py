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
        data: The rows and their counts. Where events were dropped from the log at unequal rates
            (`pdrop`), the counts add up to an effective size, which is less than `events`.
        events: The number of events used.
        skipped: For each reason, how many lines or events were left out.
        lower_is_better: True when `data.rewards` holds costs, as they stand in the log.
        assumptions: What the reader had to assume, such as each weight bound, in sentences.
        warnings: Doubts about the log, in sentences.
        source: The path as it was given, or a few words on what was read.
        by: The column whose values split the log into segments.
        segments: For each value of the column `by`, a pair: the segment's number of events, and
            its own `Log` or the reason that it has no answer.
        overlap: With estimated propensities, for each policy, quantiles of the fitted propensity
            of the policy's action, and under `thin` the share of events in which it is near 0.
        guardrail: The second outcome, with its `name`, `data` and `margin`.
        columns: For each column's name, a phrase that says how the column was read.
        assumed: The names of the checks given in `assume`, whose failure is not an error.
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

        Over all comparisons these chances add up to at most 1 − `level`. If there are segments, the
        whole log gets half of that, and the segments that have an answer share the other half.
        """
        whole = (1 - level) / max(self.data.policies - 1, 1) / (2 if self.segments else 1)
        answered = sum(isinstance(part, Log) for _, part in self.segments.values())
        return whole, whole / max(answered, 1)

"""The table of outcomes by kind of problem, and the messages behind it."""

import re
from collections import Counter, defaultdict

import numpy as np

from generator import outcome
from generator.catalogue import structure_of

_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d.,]*(e[-+]?\d+)?")


def describe(result):
    name, message = structure_of(result.seed).name, " ".join(result.message.split())
    return f"seed {result.seed}, {name}: {result.verdict}. {message[:400]}"


def _row(label, results):
    counts = Counter(result.verdict for result in results)
    rigorous = [result for result in results if result.verdict == outcome.RIGOROUS]
    judged, finite = sum(r.judged for r in rigorous), sum(r.finite for r in rigorous)
    return [
        label,
        str(len(results)),
        *(str(counts[verdict]) for verdict in outcome.VERDICTS),
        f"{finite / judged:.0%}" if judged else "-",
        f"{np.mean([result.seconds for result in results]):.1f}",
    ]


def _table(results):
    by_kind = defaultdict(list)
    for result in results:
        by_kind[structure_of(result.seed).kind].append(result)
    rows = [
        ["kind", "problems", *outcome.VERDICTS, "finite", "s each"],
        *(_row(kind, by_kind[kind]) for kind in sorted(by_kind)),
        _row("all", results),
    ]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]


def _tally(results, verdict):
    """Group messages that differ only in their numbers and their point."""
    seeds = defaultdict(list)
    for result in results:
        if result.verdict == verdict:
            text = " ".join(result.message.split()).split(", at ")[0]
            seeds[_NUMBER.sub("#", text)[:160]].append(result.seed)
    lines = [
        f"{len(found):5} × {text} (seeds {', '.join(map(str, found[:6]))})"
        for text, found in sorted(seeds.items(), key=lambda item: -len(item[1]))
    ]
    return ["", f"{verdict.capitalize()}:", *lines] if lines else []


def _effectivities(results):
    lines = []
    for what in sorted({what for result in results for what in result.effectivities}):
        found = {r.seed: r.effectivities[what] for r in results if what in r.effectivities}
        median, high = np.quantile(list(found.values()), [0.5, 0.9])
        least = min(result.sharpest.get(what, np.inf) for result in results)
        worst = max(found, key=found.get)
        lines.append(
            f"Effectivity of the {what}: median {median:.3g}, below {high:.3g} in nine problems of "
            f"ten, worst {found[worst]:.3g} (seed {worst}); at single instants down to {least:.4g}."
        )
    return lines


def report(results):
    results = sorted(results, key=lambda result: result.seed)
    lines = _table(results)
    lines += ["", "finite: the share of rigorous models' judged points with a finite error bound."]
    if uncertainties := [each for result in results for each in result.uncertainties]:
        median, high = np.quantile(uncertainties, [0.5, 0.9])
        lines.append(
            f"Errors were judged at {sum(r.judged for r in results)} of "
            f"{sum(r.points for r in results)} points. The reference's relative uncertainty was "
            f"below {median:.0e} at half of them, and below {high:.0e} at nine in ten."
        )
    lines += _effectivities(results)
    if stalled := [f"seed {r.seed}: {r.stagnation[:200]}" for r in results if r.stagnation]:
        lines += ["", "Stagnated early:", *stalled]
    for verdict in (outcome.ESTIMATE, outcome.REFUSED, outcome.REFUSED_WELL_POSED):
        lines += _tally(results, verdict)
    if faults := [describe(result) for result in results if result.verdict in outcome.FAULTS]:
        lines += ["", "Faults; replay one with --seed:", *faults]
    return "\n".join(lines)

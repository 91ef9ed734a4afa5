"""Print the manual's table: `python -m tests.generated [problems] [family ...]`."""

import collections
import sys

from tests.generated.harness import FAMILIES, tally

count, names = int(sys.argv[1]) if sys.argv[1:] else 20, sys.argv[2:] or FAMILIES
rows = collections.defaultdict(collections.Counter)
for name in names:
    counts, notes = tally(name, range(count))
    rows[FAMILIES[name][0]] += counts
    print(name, dict(counts), *notes, sep="\n  ", file=sys.stderr)
print("| Question | Tried | Right | Announced | Silently wrong |\n" + "|---" * 5 + "|")
for question, counts in rows.items():
    own = [counts[outcome] for outcome in ("right", "announced", "wrong")]
    print(f"| `{question}`", sum(own), *own, sep=" | ", end=" |\n")

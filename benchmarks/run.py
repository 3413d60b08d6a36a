"""Run the benchmarks and print the tables of docs/performance.md: python benchmarks/run.py [GROUP ...].

It takes about 25 minutes, and exits with an error if two optimal values differ. Set ROBUSTOPT_DATA to a
folder with DowJones.csv, FF49Industries.csv and FTSE100.csv for the rows on real returns.
"""

import sys
import warnings

import conditions
import files
import holdings
import investors
import lot_sizing
import mandates
import moments
import policies
import ratios
import recourse
import regions
import sizes
import workloads

AGREEMENT = 1e-5  # The baselines run at their default accuracy.
RATIOS = (
    *investors.RATIOS,
    *mandates.RATIOS,
    *ratios.GROUPS,
    *moments.GROUPS,
    *regions.GROUPS,
    *conditions.GROUPS,
    *recourse.RATIOS,
    *policies.GROUPS,
    *lot_sizing.RATIOS,
)
SIZES = (*investors.SIZES, *holdings.GROUPS, *sizes.GROUPS, *recourse.SIZES, *lot_sizing.SIZES)


def main(names):
    known = [group.__name__ for group in (*RATIOS, *SIZES)] + ["reading"]
    if unknown := set(names) - set(known):
        return f"Unknown group {sorted(unknown)}; choose from {known}."
    if workloads.real("DowJones") is None:
        print("ROBUSTOPT_DATA does not lead to DowJones.csv, so the rows on real returns are left out.\n")
    warnings.simplefilter("ignore")
    print("| Work | Baseline | Baseline, s | robustopt, s | Ratio | Values differ by |\n" + "|---" * 6 + "|")
    different = []
    for group in RATIOS:
        for row in group() if not names or group.__name__ in names else ():
            print(row, flush=True)
            different += [row.work] * (not row.difference <= AGREEMENT)
    print("\n| Work | Measured |\n" + "|---" * 2 + "|")
    for group in SIZES:
        for cells in group() if not names or group.__name__ in names else ():
            print(f"| {' | '.join(cells)} |", flush=True)
    if not names or "reading" in names:
        print("", *files.table(), sep="\n")
    return f"The optimal values differ in: {different}" if different else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

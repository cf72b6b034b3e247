"""How the time and memory of `markovc solve` grow from 1e5 to 1e7 states, whole process.

python benchmarks/scaling.py
"""

from storm_timing import MODELS, SPECS, hardware, solve, table_head, table_row

FAMILIES = [
    (
        SPECS / "four_class_reservation.yaml",
        "c8.blocking",
        [{"C": channels} for channels in (104, 192, 344)],
    ),
    (
        MODELS / "retrial_queue.yaml",
        "waiting",
        [{"C": c, "K": 8 * c, "lambda": c * 98 // 100} for c in (111, 353, 1117)],
    ),
]


def main() -> None:
    print(hardware() + "\n")
    table_head("chain", "states", "time", "MB", "µs a state", "bytes a state", "method")
    for spec, measure, sizes in FAMILIES:
        solve(spec, measure, sizes[0])  # Fills the cache of compiled kernels.
        for settings in sizes:
            seconds, megabytes, output = solve(spec, measure, settings)
            assert output, f"{spec.stem} was not solved at {settings}"
            states = output["states"]
            table_row(
                *(f"`{spec.stem}`", f"{states:,}", f"{seconds:.1f} s", f"{megabytes:,.0f}"),
                *(f"{1e6 * seconds / states:.1f}", f"{2**20 * megabytes / states:,.0f}"),
                output["method"],
            )


if __name__ == "__main__":
    main()

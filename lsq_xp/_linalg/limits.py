"""The least-squares problems that a kernel can solve."""

# Terms are unrolled, to n³ operations. From about this many, that only ties with BLAS.
MOST_TERMS = 16
# A kernel keeps some tens of buffers along the points, each with a vector for every point.
MOST_POINTS = 2**15
# Array code's time for a call however small, and for each entry of a signal's own matrix, as in
# `benchmarks`. An entry of a shared one takes half as long or less.
CALL_SECONDS, ENTRY_SECONDS = 5e-4, 4e-9


def obstacle_of(
    shape: tuple[int, int], *, is_complex: bool, method: str, refine: bool
) -> str | None:
    """What prevents a kernel for a matrix of that `shape`, if anything."""
    m, n = shape
    if is_complex:
        return "the numbers are complex"
    if refine or method not in ("auto", "normal"):
        return f"{'refine=True' if refine else f'method={method!r}'} has no kernel"
    if n > MOST_TERMS:
        return f"there are over {MOST_TERMS} terms"
    if m > MOST_POINTS:
        return f"there are over {MOST_POINTS:,} points"
    return "there are fewer points than terms" if m < n else None

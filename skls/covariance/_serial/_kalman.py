"""The loops of Kalman's filter for a series that is the first entry of a state.

Row t takes the step `kinds[t]`, whose transition A carries the state on from the row before, and
is zero at a group's first row. An axis of length 1 + m holds a value and then its m derivatives.
Row t's gain is the line `lines[t]` of `gains`, which the rows of a steady state share.
"""

import numpy as np

from ..._runtime import Array, kernel


@kernel()
def fill_gains(
    transitions: Array, noises: Array, kinds: Array, observed: Array, gains: Array, lines: Array
) -> None:
    """P <- A P A' + Q and g = P[0] / sqrt(P[0, 0]); then P <- P - g g' if the row is observed.

    Once P stops changing, a run of equal steps repeats its gain, and takes no new line.
    """
    parts, r = gains.shape[1], gains.shape[2]
    P, half, last = np.zeros((parts, r, r)), np.zeros((parts, r, r)), np.zeros((parts, r, r))
    is_steady, line = False, -1
    for t in range(len(kinds)):
        kind = kinds[t]
        repeats = t > 0 and kind == kinds[t - 1] and observed[t] and observed[t - 1]
        if is_steady and repeats:
            lines[t] = line
            continue
        line += 1
        lines[t] = line
        for j in range(parts):
            for a in range(r):
                for b in range(r):
                    total = 0.0
                    for c in range(r):
                        total += transitions[kind, 0, a, c] * P[j, c, b]
                        if j:
                            total += transitions[kind, j, a, c] * P[0, c, b]
                    half[j, a, b] = total
        change = 0.0
        for j in range(parts):
            for a in range(r):
                for b in range(a + 1):
                    total = noises[kind, j, a, b]
                    for c in range(r):
                        total += half[j, a, c] * transitions[kind, 0, b, c]
                        if j:
                            total += half[0, a, c] * transitions[kind, j, b, c]
                    change = max(change, abs(total - last[j, a, b]))
                    P[j, a, b] = P[j, b, a] = last[j, a, b] = total
        is_steady = repeats and change <= 1e-14 * P[0, 0, 0]
        sd = np.sqrt(P[0, 0, 0])
        for j in range(parts):
            for a in range(r):
                gains[line, j, a] = P[j, 0, a] / sd
                if j:
                    gains[line, j, a] -= gains[line, 0, a] * P[j, 0, 0] / (2 * P[0, 0, 0])
        if observed[t]:
            for j in range(parts):
                for a in range(r):
                    for b in range(r):
                        P[j, a, b] -= gains[line, j, a] * gains[line, 0, b]
                        if j:
                            P[j, a, b] -= gains[line, 0, a] * gains[line, j, b]
                for a in range(r):
                    P[j, a, 0] = P[j, 0, a] = 0.0  # exactly, or a tiny gap would show the rounding


@kernel(reorder_sums=True)
def sweep(
    transitions: Array,
    kinds: Array,
    gains: Array,
    lines: Array,
    rows: Array,
    solve: bool,
    transpose: bool,
    entries: tuple[int, ...],
) -> None:
    """Overwrite the rows by L, L', or the inverse of either, times them.

    L[t, u] is the first entry of A_t ... A_(u+1) g_u, for t >= u. `entries` has one for each of the
    state's: a tuple's length is known to the compiler, which then unrolls the short loops.
    """
    n, k, r = rows.shape[0], rows.shape[1], len(entries)
    state, moved, A, g = np.zeros(k * r), np.zeros(r), np.zeros(r * r), np.zeros(r)
    loaded, line, inverse = -1, -1, 0.0
    for step in range(n):
        t = n - 1 - step if transpose else step
        kind = kinds[min(t + 1, n - 1)] if transpose else kinds[t]
        if kind != loaded:
            loaded = kind
            for a in range(r):
                for b in range(r):
                    A[a * r + b] = transitions[kind, b, a] if transpose else transitions[kind, a, b]
        if lines[t] != line:
            line = lines[t]
            for a in range(r):
                g[a] = gains[line, a]
            inverse = 1 / g[0] if solve else 0.0
        for c in range(k):
            carried = 0.0
            for a in range(r):
                total = A[a * r] * state[c * r]
                for b in range(1, r):
                    total += A[a * r + b] * state[c * r + b]
                moved[a] = total
                carried += g[a] * total
            if not transpose:
                carried = moved[0]
            value = rows[t, c]
            if solve:
                value = (value - carried) * inverse
                rows[t, c] = value
            else:
                rows[t, c] = carried + g[0] * value
            if transpose:
                moved[0] += value
                value = 0.0
            for a in range(r):
                state[c * r + a] = moved[a] + g[a] * value


@kernel(reorder_sums=True)
def slope_sweep(
    transitions: Array,
    kinds: Array,
    gains: Array,
    lines: Array,
    rows: Array,
    result: Array,
    entries: tuple[int, ...],
) -> None:
    """result[j] = L^-1 dL_j rows, for all parameters in one pass.

    With x and z_j as in `add_information`, a row e gives d = (z_j[0] + ds_j e) / s, and then
    z_j <- z_j + dg_j e - g d.
    """
    n, k, r, m = rows.shape[0], rows.shape[1], len(entries), len(result)
    x, z, moved = np.zeros(k * r), np.zeros(k * m * r), np.zeros(r)
    A, g = np.zeros((1 + m) * r * r), np.zeros((1 + m) * r)
    line, inverse = -1, 0.0
    for t in range(n):
        if lines[t] != line:  # the rows of one line take the same step
            line = lines[t]
            for j in range(1 + m):
                for a in range(r):
                    g[j * r + a] = gains[line, j, a]
                    for b in range(r):
                        A[(j * r + a) * r + b] = transitions[kinds[t], j, a, b]
            inverse = 1 / g[0]
        for c in range(k):
            value = rows[t, c]
            for j in range(m):
                own, part = (c * m + j) * r, (j + 1) * r
                for a in range(r):
                    total = g[part + a] * value
                    for b in range(r):
                        total += A[(part + a) * r + b] * x[c * r + b] + A[a * r + b] * z[own + b]
                    moved[a] = total
                result[j, t, c] = slope = moved[0] * inverse
                for a in range(r):
                    z[own + a] = moved[a] - g[a] * slope
            for a in range(r):
                total = g[a] * value
                for b in range(r):
                    total += A[a * r + b] * x[c * r + b]
                moved[a] = total
            for a in range(r):
                x[c * r + a] = moved[a]


@kernel()
def add_information(
    transitions: Array, kinds: Array, gains: Array, lines: Array, information: Array
) -> None:
    """Sum tr(T_i T_j) = sum over t of (4 ds_i ds_j + 2 cov(z_i[0], z_j[0])) / s^2.

    Here s = g[0] is the innovation's deviation, and z_j the derivative of the predicted state x at
    fixed data. S is the covariance of (x, z_1, ..., z_m). A step is z_j <- A z_j + dA_j x, and a
    row with innovation e gives x <- x + g e and z_j <- z_j - g z_j[0] / s + (dg_j - g ds_j / s) e.
    """
    parts, r = gains.shape[1], gains.shape[2]
    size = parts * r
    S, other, last = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, size))
    entering, term, is_steady = np.zeros(size), np.zeros((parts, parts)), False
    for t in range(len(kinds)):
        kind, line = kinds[t], lines[t]
        sd, repeats = gains[line, 0, 0], t > 0 and line == lines[t - 1]
        if not (is_steady and repeats):
            for _ in range(2):  # from the left and, as the result is transposed, from the right
                for j in range(parts):
                    for a in range(r):
                        for c in range(size):
                            total = 0.0
                            for b in range(r):
                                total += transitions[kind, 0, a, b] * S[j * r + b, c]
                                if j:
                                    total += transitions[kind, j, a, b] * S[b, c]
                            other[c, j * r + a] = total
                S, other = other, S
            for i in range(1, parts):
                for j in range(1, parts):
                    by_sd = 4 * gains[line, i, 0] * gains[line, j, 0]
                    term[i, j] = (by_sd + 2 * S[i * r, j * r]) / sd**2
            for _ in range(2):
                for j in range(parts):
                    for a in range(r):
                        share = gains[line, 0, a] / sd if j else 0.0
                        entering[j * r + a] = gains[line, j, a] - share * gains[line, j, 0]
                        for c in range(size):
                            other[c, j * r + a] = S[j * r + a, c] - share * S[j * r, c]
                S, other = other, S
            change = 0.0
            for a in range(size):
                for b in range(size):
                    S[a, b] += entering[a] * entering[b]
                    change = max(change, abs(S[a, b] - last[a, b]) - 1e-13 * abs(S[a, b]))
                    last[a, b] = S[a, b]
            is_steady = repeats and change <= 1e-14 * sd**2
        for i in range(1, parts):
            for j in range(1, parts):
                information[i - 1, j - 1] += term[i, j]


@kernel()
def fill_later_information(
    transitions: Array, kinds: Array, observed: Array, gains: Array, products: Array
) -> None:
    """N_t g_t, where N_t is the information of the later rows on the state at row t.

    Backwards, an observed row gives N <- e e' / s^2 + J' N J with J = I - g e' / s, for the first
    unit vector e. A step gives N <- A' N A.
    """
    r = gains.shape[1]
    N, other = np.zeros((r, r)), np.zeros((r, r))
    for t in range(len(kinds) - 1, -1, -1):
        sd, form = gains[t, 0], 0.0
        for a in range(r):
            products[t, a] = 0.0
            for b in range(r):
                products[t, a] += N[a, b] * gains[t, b]
            form += gains[t, a] * products[t, a]
        if observed[t]:
            for a in range(r):
                N[0, a] -= products[t, a] / sd
                N[a, 0] -= products[t, a] / sd
            N[0, 0] += (1 + form) / sd**2
        for _ in range(2):
            for a in range(r):
                for c in range(r):
                    other[c, a] = 0.0
                    for b in range(r):
                        other[c, a] += transitions[kinds[t], b, a] * N[b, c]
            N, other = other, N


@kernel()
def hadamard_sweep(
    outer: Array, entering: Array, inner: Array, kinds: Array, k: Array, h: Array, values: Array
) -> None:
    """Overwrite the values by the strict lower triangle of M * C^-1 times them.

    M[t, u] is the first entry of B_t ... B_(u+1) `entering`, for the transitions B of `outer`. With
    those of `inner`, C^-1[t, u] = h_t' A_t J_(t-1) ... J_(u+1) A_(u+1) k_u, where J = I - k e'.
    """
    d, r = len(entering), k.shape[1]
    state, half = np.zeros((d, r)), np.zeros((d, r))
    for t in range(len(kinds)):
        for a in range(d):
            for b in range(r):
                half[a, b] = 0.0
                for c in range(d):
                    half[a, b] += outer[kinds[t], a, c] * state[c, b]
        for a in range(d):
            for b in range(r):
                state[a, b] = 0.0
                for c in range(r):
                    state[a, b] += half[a, c] * inner[kinds[t], b, c]
        value, values[t] = values[t], 0.0
        for b in range(r):
            values[t] += state[0, b] * h[t, b]
        for a in range(d):
            added = entering[a] * value - state[a, 0]
            for b in range(r):
                state[a, b] += added * k[t, b]

"""Join groups that attract each other: a step down in energy that local dynamics cannot take."""

import heapq
from collections import defaultdict

import numpy as np
from jaxtyping import Bool, Float, Integer, Real


def owners(
    first: Integer[np.ndarray, " links"],
    second: Integer[np.ndarray, " links"],
    weights: Float[np.ndarray, " links"],
    touching: Bool[np.ndarray, " links"],
    sizes: Real[np.ndarray, " groups"],
    smallest: float,
) -> Integer[np.ndarray, " groups"]:
    """Each group's final group. Touching groups join while their links add up to more than 0,
    the strongest first. Then one below `smallest` joins the neighbour that resists it least."""
    low, high = np.minimum(first, second).astype(np.int64), np.maximum(first, second)
    ends, link = np.unique(low << 32 | high, return_inverse=True)
    links: dict[int, dict[int, tuple[float, bool]]] = defaultdict(dict)
    totals, touches = np.bincount(link, weights), np.bincount(link, touching) > 0
    for end, total, touch in zip(ends.tolist(), totals.tolist(), touches.tolist(), strict=True):
        a, b = divmod(end, 1 << 32)
        if a != b:
            links[a][b] = links[b][a] = total, touch
    size, owner = sizes.tolist(), np.arange(len(sizes))

    def joinable(a: int, b: int) -> bool:
        total, touch = links[a][b]
        return touch and (total > 0 or min(size[a], size[b]) < smallest)

    queue = [(-links[a][b][0], a, b) for a in links for b in links[a] if a < b and joinable(a, b)]
    heapq.heapify(queue)
    while queue:
        cost, a, b = heapq.heappop(queue)
        if b not in links[a] or cost != -links[a][b][0] or not joinable(a, b):
            continue  # outdated by an earlier join
        if len(links[a]) < len(links[b]):
            a, b = b, a
        size[a], owner[b] = size[a] + size[b], a
        for c, (total, touch) in links.pop(b).items():
            del links[c][b]
            if c != a:
                before = links[a].get(c, (0.0, False))
                links[a][c] = links[c][a] = before[0] + total, before[1] or touch
                if joinable(a, c):
                    heapq.heappush(queue, (-links[a][c][0], a, c))
    while (owner != owner[owner]).any():
        owner = owner[owner]
    return owner

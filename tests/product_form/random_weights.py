"""Small random specs that have a weight, with measures of every shape."""

import yaml


def _rate(rng):
    return f"{rng.randint(1, 30)}/{rng.choice([4, 7, 10])}"


def _measures(rng, names):
    x, y, z = (rng.choice(names) for _ in range(3))
    total = " + ".join(names)
    shapes = [
        f"var({x})",
        f"var({total})",
        f"var({x} - 2*{y})",
        f"mean({x}*{y})",
        f"mean({x}^2 + {y}/3)",
        f"prob({x} > {y})",
        f"prob({x} == 0 or {y} + {z} >= 2)",
        f"prob(not ({x} < 2 and {y} < 1))",
        f"mean(min({x}, {y} + 1))",
        f"mean({x}/({total}) if {total} > 0 else 1)",
        f"mean(exp(-{x}/2 - {y}))",
        f"mean(1 - 0.9^{x}*0.5^{y})",
        f"prob({total} <= 2.5)",
        f"prob(mod({x} + {y}, 2) == 1)",
    ]
    return {f"m{i}": shape for i, shape in enumerate(rng.sample(shapes, 4))}


def _stream(rng):
    stream = {"load": rng.choice([0.5, 1, 1.5]), "holding": _rate(rng)}
    return stream | rng.choice(
        [{}, {}, {"peakedness": 2}, {"peakedness": 0.6}, {"sources": rng.randint(2, 6)}]
    )


def loss_system(rng):
    style = rng.choice(["plain", "policies", "policies", "links", "any_of", "sharing", "count"])
    spec = {"kind": "loss", "classes": {}}
    links = ["u", "v", "w"]
    if style in ("links", "any_of"):
        spec["links"] = {link: rng.randint(2, 5 if style == "links" else 3) for link in links}
    else:
        spec["capacity"] = rng.randint(5, 9)
    if style == "sharing":
        spec |= {"sharing": "reversible", "buffer": rng.randint(0, 6)}
    for name in "abcd"[: rng.randint(2, 4 if style in ("links", "any_of") else 3)]:
        entry = _stream(rng) if rng.random() < 0.5 else {"load": _rate(rng)}
        if style == "links":
            route = rng.sample(links, rng.randint(1, 3))
            entry["channels"] = {link: rng.randint(1, 2) for link in route}
        elif style == "any_of":
            entry["any_of"] = rng.sample(links, rng.randint(1, 2))
        else:
            entry["channels"] = rng.randint(1, 3)
        if style == "count":
            entry["accept"] = f"{rng.choice([1, 0.7])}*0.8^calls"
        if style == "policies":
            rule = rng.choice(["guaranteed", "limit", "vectors"])
            if rule != "vectors":
                entry[rule] = (
                    rng.randint(1, 2 if rule == "guaranteed" else 5) + (rule == "limit") * 2
                )
            else:
                entry = {
                    "channels": entry["channels"],
                    "new": _stream(rng),
                    "handover": _stream(rng),
                }
                entry |= rng.choice([{}, {"a": [1, 0.5, 0]}, {"a": "k < 2"}])
                entry |= rng.choice([{}, {"b": [1, 0.9, 0.3, 0]}, {"b": "1/(k + 1)"}])
            if name == "c" and rule == "guaranteed":
                entry[rule] = 1
        spec["classes"][name] = entry
    spec["measures"] = _measures(rng, list(spec["classes"]))
    return yaml.safe_dump(spec, sort_keys=False)


def network(rng, open_jobs=None):
    """Closed, or with open jobs under a limit, or if `open_jobs`, lightly loaded and mixed."""
    names = ["s", "t", "u"][: 2 if open_jobs else rng.randint(2, 3)]
    closed = ["a", "b"][: rng.randint(1, 2)]
    opened = ["o"] * bool(open_jobs)
    if not open_jobs and rng.random() < 0.35:
        closed, opened = closed[:-1], ["o", "p"][: 3 - len(closed)]
    classes = {c: {"population": rng.randint(1, 2 if opened else 3)} for c in closed}
    classes |= {c: {} for c in opened}
    spec = {"kind": "network", "classes": classes, "stations": {}, "routing": {}}
    if opened and not open_jobs:
        spec["limit"] = rng.randint(1, 3)
    for entry in classes.values():
        entry["channels"] = 1 if open_jobs else rng.randint(1, 2)
    for name in names:
        rates = {c: f"1 + {_rate(rng)}" for c in classes}
        kinds = [
            {"servers": "inf"},
            {"discipline": "ps"},
            {"discipline": "ps", "servers": 2},
            {"discipline": "reversible", "servers": rng.randint(2, 3)},
            {"discipline": "ps", "service": {c: f"({r})*(1 + {name}/2)" for c, r in rates.items()}},
        ]
        if len(classes) == 1:
            kinds += [{"servers": rng.randint(1, 3)}]
        spec["stations"][name] = {"service": rates} | rng.choice(kinds)
    if opened:
        spec["stations"]["s"]["arrival"] = dict.fromkeys(opened, 0.02 if open_jobs else _rate(rng))
    for c in classes:
        for i, name in enumerate(names):
            onward = (
                "exit" if c in opened and name == names[-1] else f"{names[i + 1 - len(names)]}.{c}"
            )
            other = f"{rng.choice(names)}.{rng.choice(opened) if c in opened else c}"
            spec["routing"][f"{name}.{c}"] = (
                onward if other == onward else {onward: 0.7, other: 0.3}
            )
    spec["measures"] = _measures(rng, [*names, f"s.{next(iter(classes))}"])
    return yaml.safe_dump(spec, sort_keys=False)

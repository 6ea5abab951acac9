"""Slow, whole-log versions of what the product streams, written straight from the definitions."""

from collections import Counter

import numpy as np
import pandas as pd


def weighted_scores(arms, rewards, vectors, horizon, *, predictions=None, ipw=False, rate=None):
    """Each step's weight and score for each arm, with the default start."""
    length, size = vectors.shape
    weights, scores = np.zeros((2, length, size))
    for arm in range(size):
        seen, remaining = [], 1.0
        for index in range(length):
            t, e = index + 1, vectors[index, arm]
            plug_in = sum(seen) / len(seen) if seen and not ipw else 0.0
            if predictions is not None:
                plug_in = predictions[index, arm]
            if (seen or ipw) and e > 0:
                tail = 0.3 / (0.3 + horizon * (t / horizon) ** 0.7 - t)
                share = rate(t, horizon, e) if rate else e / (horizon - t + 1) + (1 - e) * tail
                weights[index, arm] = (e * share * remaining) ** 0.5
                remaining *= 1 - share
            scores[index, arm] = plug_in
            if arms[index] == arm:
                scores[index, arm] += (rewards[index] - plug_in) / e
                seen.append(rewards[index])
    return weights, scores


def estimates_and_covariance(weights, scores):
    shares = weights / weights.sum(axis=0)
    estimates = (shares * scores).sum(axis=0)
    deviations = shares * (scores - estimates)
    return estimates, deviations.T @ deviations


def join(events, window, default):
    """The observations in assignment order, and the counts, once every window has closed."""
    ordered = sorted(events, key=lambda event: event["timestamp"])
    counts, assignments, rewards = Counter(), {}, {}
    for event in ordered:
        if "arm" in event:
            counts["duplicate"] += event["id"] in assignments
            assignments.setdefault(event["id"], event)
    for event in ordered:
        if "arm" in event:
            continue
        if event["id"] not in assignments:
            counts["unmatched"] += 1
        elif event["id"] in rewards:
            counts["duplicate"] += 1
        elif event["timestamp"] > assignments[event["id"]]["timestamp"] + window:
            counts["late"] += 1
        else:
            rewards[event["id"]] = event["reward"]
    counts["defaulted"] = len(assignments) - len(rewards)
    rows = [
        (a["arm"], rewards.get(id, default), a["propensities"]) for id, a in assignments.items()
    ]
    return rows, counts


def comparison(arms, rewards, vectors, horizon, arm, baseline, predictions, bounds):
    seen, remaining, steps = {arm: [], baseline: []}, 1.0, []
    for index, (pulled, reward, e) in enumerate(zip(arms, rewards, vectors, strict=True)):
        if all(seen.values()) and e[arm] * e[baseline] > 0:
            t, g = index + 1, e[arm] * e[baseline] / (e[arm] + e[baseline])
            tail = 0.3 / (0.3 + horizon * (t / horizon) ** 0.7 - t)
            rate = 4 * g / (horizon - t + 1) + (1 - 4 * g) * tail
            step = [(g * rate * remaining) ** 0.5, g]
            remaining *= 1 - rate
            for k, own in seen.items():
                m = sum(own) / len(own) if predictions is None else predictions[index, k]
                for each in (m, np.clip(m, *bounds)):
                    step += [each, (pulled == k) * (reward - each) / e[k]]
            steps.append(step)
        seen.get(pulled, []).append(reward)
    h, g, m, r, cut_m, cut_r, base_m, base_r, cut_base_m, cut_base_r = np.array(steps).T
    h, xi = h / h.sum(), g * (cut_r - cut_base_r)
    return {
        "estimate": h @ (m + r - base_m - base_r),
        "lift": h @ (m + r) / (h @ (base_m + base_r)) - 1,
        "stderr": (h**2 @ (r**2 + base_r**2)) ** 0.5,
        "centre": (g @ (cut_m - cut_base_m) + xi.sum()) / g.sum(),
        "overlap": g.sum(),
        "squares": xi @ xi,
    }


def policy_value(arms, rewards, vectors, coefficients, predictions=None, within=None):
    """The estimate and stderr of a sum of arms, in the whole or `within` a segment."""
    length, size = vectors.shape
    pulled = np.eye(size)[arms]
    pulls = np.cumsum(pulled, axis=0) - pulled
    totals = np.cumsum(pulled * rewards[:, None], axis=0) - pulled * rewards[:, None]
    overall = totals.sum(axis=1, keepdims=True) / np.maximum(np.arange(length), 1)[:, None]
    means = np.where(pulls > 0, totals / np.maximum(pulls, 1), overall)
    plug_ins = means if predictions is None else predictions
    counted = True
    if within is not None:
        plug_ins = segment_plug_ins(arms, rewards, size, within, predictions)
        counted = ~np.isnan(plug_ins[:, coefficients != 0]).any(axis=1)
        plug_ins = np.nan_to_num(plug_ins)
    scores = (coefficients * (plug_ins + pulled * (rewards[:, None] - plug_ins) / vectors)).sum(1)
    ready = np.arange(length) > 0
    if coefficients.ndim == 1:  # these are arms, and each waits for its first reward
        ready &= (pulls[:, coefficients != 0] > 0).all(axis=1)
    moments = pd.Series((coefficients**2 / vectors).sum(axis=1)).where(ready)
    lagged = moments.ewm(span=100).mean().shift().clip(lower=1).to_numpy()
    weights = np.nan_to_num(lagged**-0.5) * ready * counted
    estimate = weights @ scores / weights.sum()
    return estimate, np.linalg.norm(weights * (scores - estimate)) / weights.sum()


def segment_plug_ins(arms, rewards, size, within, predictions):
    """Each arm's own mean in the segment, or the corrected predictions if they have done better."""
    plug_ins, gain = np.full((len(arms), size), np.nan), 0.0
    for step in np.flatnonzero(within):
        own, corrected = np.full((2, size), np.nan)
        for arm in range(size):
            if len(earlier := np.flatnonzero((within & (arms == arm))[:step])):
                own[arm] = corrected[arm] = rewards[earlier].mean()
                if predictions is not None:
                    corrected[arm] += predictions[step, arm] - predictions[earlier, arm].mean()
        plug_ins[step] = corrected if gain > 0 else own
        errors = rewards[step] - np.array([own[arms[step]], corrected[arms[step]]])
        gain += np.nan_to_num(errors[0] ** 2 - errors[1] ** 2)
    return plug_ins


def bell(x):
    """The standard normal density. Pickles in tests/data name this function."""
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)

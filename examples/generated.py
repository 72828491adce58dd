"""Made-up ratings, so that the examples need no download."""

import numpy as np
import pandas as pd

GENRES = ["action", "comedy", "drama", "horror", "romance"]


def film_ratings(users, films, entries, seed=0):
    """A frame of user, item and rating, in half stars. Each film has a genre, which its name gives away."""
    rng = np.random.default_rng(seed)
    genre = rng.integers(len(GENRES), size=films)
    names = np.array([f"{GENRES[g]}-{number}" for number, g in enumerate(genre)])
    traits = np.eye(len(GENRES))[genre] + rng.normal(0, 0.25, (films, len(GENRES)))
    tastes = rng.normal(0, 0.65, (users, len(GENRES)))
    generosity, quality = rng.normal(0, 0.3, users), rng.normal(0, 0.35, films)

    # A few users rate a lot, a few films get most of the ratings, and people pick films that suit them.
    activity, popularity = rng.lognormal(0, 0.6, users), rng.lognormal(0, 0.9, films)
    i = rng.choice(users, 8 * entries, p=activity / activity.sum())
    j = rng.choice(films, 8 * entries, p=popularity / popularity.sum())
    picked = (tastes[i] * traits[j]).sum(axis=1) > rng.logistic(0.5, 0.5, len(i))
    i, j = np.divmod(pd.unique((i * films + j)[picked])[:entries], films)

    liking = 3.0 + generosity[i] + quality[j] + (tastes[i] * traits[j]).sum(axis=1)
    stars = np.clip(np.round(2 * rng.normal(liking, 0.5)) / 2, 0.5, 5)
    return pd.DataFrame({"user": 1000 + i, "item": names[j], "rating": stars})


def film_table(names):
    """What a catalogue knows of each film, indexed by its name."""
    return pd.DataFrame({"genre": [name.partition("-")[0] for name in names]}, index=list(names))

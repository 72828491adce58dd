"""A film that nobody has seen yet is recommended from its features alone."""

import pandas as pd
from generated import film_ratings, film_table

import r2rils_dist as rd


def main():
    ratings = film_ratings(users=1000, films=200, entries=30_000)
    films = film_table(ratings.item.unique())
    model = rd.complete(ratings, rank=8, feedback="implicit", col_features=films)

    # Two films come out. They join the model with no new fit.
    new = pd.DataFrame({"genre": ["horror", "comedy"]}, index=["new horror", "new comedy"])
    model = model.fold_in(col_features=new)

    print("The films most like the new ones:")
    print(model.similar(new.index, k=3).round(2).to_string(index=False))

    genres = films.genre[ratings.item].to_numpy()
    seen = pd.crosstab(ratings.user, genres)
    for genre in new.genre:
        fan = (2 * seen[genre] - seen.sum(axis=1)).idxmax()
        best = model.recommend(fan, k=1, candidates=new.index).col.iloc[0]
        print(f"\nUser {fan} mostly watches {genre}, and of this week's films is offered: {best}")


if __name__ == "__main__":
    main()

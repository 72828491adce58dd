"""A first fit: from a CSV file of ratings to a test error, predictions and recommendations.

Run it with `make demo`. It writes its own ratings file, in a temporary folder.
"""

import tempfile
from pathlib import Path

from generated import film_ratings

import r2rils_dist as rd


def main():
    ratings = film_ratings(users=2000, films=400, entries=100_000)
    test = ratings.sample(frac=0.1, random_state=0)
    train = ratings.drop(test.index)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ratings.csv")
        train.to_csv(path, index=False)
        print(f"Fitting {len(train):,} ratings. The first run also compiles the kernels.")
        model = rd.complete(path, rank=5)

    print(model)
    guess = ((test.rating - train.rating.mean()) ** 2).mean() ** 0.5
    print(f"\nTest RMSE {model.evaluate(test).rmse:.3f}; guessing the mean gives {guess:.3f}")

    some = test.head(5)
    print("\nSome ratings that the fit has not seen:")
    print(some.assign(predicted=model.predict(some.user, some.item).round(2)).to_string(index=False))

    # Predicted ratings make poor lists. For a top 10, fit who has watched what.
    lists = rd.complete(train, rank=8, feedback="implicit")
    ranking = lists.evaluate_ranking(test, k=10)
    print(f"\nNDCG@10 {ranking.ndcg:.3f}; the most popular films give {ranking.popular.ndcg:.3f}")

    user = some.user.iloc[0]
    print(f"\nWhat user {user} should watch next:")
    print(lists.recommend(user, k=3).round(2).to_string(index=False))


if __name__ == "__main__":
    main()

# One image for the scheduler, the workers and the fit. From the root of the checkout:
#   docker build --file deploy/Dockerfile --tag r2rils-dist .
FROM python:3.13-slim
COPY pyproject.toml README.md /source/
COPY r2rils_dist /source/r2rils_dist
RUN pip install --no-cache-dir "/source[s3]"

# Only /tmp is written to, so the root file system may be read-only.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba
WORKDIR /tmp
USER 10001:10001
CMD ["r2rils", "--help"]

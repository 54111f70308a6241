# From the repository's root: docker build -f deploy/Dockerfile -t volfeed:0.1.0 .
# Not Alpine: the wheels of the compiler and the embedded server need glibc.
FROM python:3.11.13-slim-bookworm AS base
ENV PATH=/opt/volfeed/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/volfeed \
    VOLFEED_DATA_DIR=/var/lib/volfeed

FROM base AS build
# Such as "[ibkr]" or "[databento]".
ARG EXTRAS=""
WORKDIR /source
COPY . .
RUN python -m venv /opt/volfeed \
    && /opt/volfeed/bin/pip install --no-cache-dir -c constraints.txt ".${EXTRAS}"

FROM base
RUN groupadd --gid 10001 volfeed \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /var/lib/volfeed \
        --shell /usr/sbin/nologin volfeed \
    && install -d -o 10001 -g 10001 /var/lib/volfeed /var/cache/volfeed
COPY --from=build /opt/volfeed /opt/volfeed
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/volfeed
# This saves a minute or two at the first start, on the same kind of CPU. numba reads its cache only
# where it can write, so give a read-only container a volume there.
RUN python -c "from volfeed.daemon.warm_up import warm_up; warm_up()"

# The daemon listens on loopback until it is given VOLFEED_HTTP__HOST and a read token.
EXPOSE 8642
HEALTHCHECK --interval=15s --timeout=10s --start-period=300s \
    CMD ["python", "-c", "from http.client import HTTPConnection as C; c = C('127.0.0.1', 8642); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["volfeed"]
CMD ["run"]

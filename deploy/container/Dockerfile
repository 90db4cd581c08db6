# From the top of the checkout: docker build -f deploy/container/Dockerfile -t streamcast .
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md deploy/container/trim ./
COPY streamcast streamcast
RUN python3 -m venv /opt/streamcast \
    && /opt/streamcast/bin/pip install --no-cache-dir --constraint constraints.txt . \
    && /opt/streamcast/bin/pip uninstall --yes pip setuptools \
    && sh trim /opt/streamcast

FROM ${BASE}
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin streamcast \
    && install --directory --owner streamcast /var/lib/streamcast /var/cache/streamcast
COPY --from=build /opt/streamcast /opt/streamcast
ENV PATH=/opt/streamcast/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/streamcast \
    STREAMCAST_STATE_DIR=/var/lib/streamcast \
    STREAMCAST_METRICS__LISTEN=0.0.0.0:9464
USER 10001
RUN python -c "import streamcast.models.catalog; from streamcast.decompose.compilation import precompile; precompile()"

# numba reads only a cache that it can also write, and adds to it on another kind of processor.
VOLUME ["/var/lib/streamcast", "/var/cache/streamcast"]
WORKDIR /etc/streamcast
EXPOSE 9464
HEALTHCHECK --interval=30s --timeout=10s --start-period=2m \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:9464'); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["streamcast"]
CMD ["run"]

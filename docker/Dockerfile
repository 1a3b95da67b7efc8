# Build from the top of the checkout: docker build -f docker/Dockerfile -t sinclair .
# The steps are scripts, so that docker/check can run them where there is no Docker engine.
FROM python:3.11-slim-bookworm AS build
COPY . /src
RUN /src/docker/install /src /opt/sinclair

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --no-create-home --home-dir /data sinclair \
    && install -d -o sinclair -g sinclair /data
COPY --from=build /opt/sinclair /opt/sinclair
ENV PATH=/opt/sinclair/bin:$PATH \
    SINCLAIR_DATA_DIR=/data \
    SINCLAIR_PORT=8000
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=120s CMD ["sinclair-health"]
ENTRYPOINT ["sinclair-entrypoint"]
CMD ["serve", "--host", "0.0.0.0"]

# From the repository's root: docker build -f deploy/Dockerfile -t lsdf-stream:0.1.0 .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE .ci/constraints.txt ./
COPY lsdf_stream lsdf_stream
RUN python -m venv /opt/lsdf-stream \
    && /opt/lsdf-stream/bin/pip install --no-cache-dir --constraint constraints.txt ".[avro]"

FROM python:3.11-slim
RUN groupadd --gid 10001 lsdf \
    && useradd --no-log-init --uid 10001 --gid 10001 --no-create-home --home-dir /tmp lsdf \
    && install --directory --owner 10001 --group 10001 /var/lib/lsdf-stream /data
COPY --from=build /opt/lsdf-stream /opt/lsdf-stream
# A published port does not reach the container's loopback, so the service listens on every interface.
ENV PATH=/opt/lsdf-stream/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    LSDF_HTTP__HOST=0.0.0.0 \
    LSDF_STATE_DIR=/var/lib/lsdf-stream \
    LSDF_LOGGING__FORMAT=json
USER 10001:10001
WORKDIR /data
VOLUME /var/lib/lsdf-stream
EXPOSE 9464
ENTRYPOINT ["lsdf-stream"]
CMD ["run"]

# From the repository's root:
#   docker build -f deploy/Dockerfile -t couponry .
#   docker build -f deploy/Dockerfile -t couponry-envoy --target envoy .

FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/couponry \
    && /opt/couponry/bin/pip install --no-cache-dir --constraint constraints.txt . \
    && /opt/couponry/bin/python deploy/envoy/descriptors.py couponry.binpb

FROM envoyproxy/envoy:distroless-v1.40.0 AS envoy
COPY --from=build /source/deploy/envoy/envoy.yaml /source/couponry.binpb /etc/envoy/
USER 10001:10001
EXPOSE 8443
CMD ["--config-path", "/etc/envoy/envoy.yaml", "--disable-hot-restart", "--concurrency", "2"]

FROM python:3.11-slim-bookworm AS couponry
RUN useradd --uid 10001 --user-group --no-log-init --home-dir /tmp couponry \
    && install -d -o couponry -g couponry /var/lib/couponry/decisions
COPY --from=build /opt/couponry /opt/couponry
ENV PATH=/opt/couponry/bin:$PATH
USER 10001:10001
# Commands read couponry.toml in the working folder.
WORKDIR /etc/couponry
EXPOSE 50051 50052
ENTRYPOINT ["couponry"]
CMD ["--help"]

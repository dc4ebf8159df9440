# Build from the root of the repository: docker build -f server/deploy/Dockerfile -t weir .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
# This is what "weir version" shows.
ARG VERSION
RUN mkdir -p /out/empty && CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -o /out/weir \
    -ldflags "-s -X github.com/weir-limits/weir/server/internal/edge/cli.release=$VERSION" ./server/cmd/weir

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/weir /usr/local/bin/weir
# Only embedded mode writes: its data to /data, and SQLite's large sorts to /tmp.
COPY --from=build --chown=65532:65532 /out/empty /data
COPY --from=build --chown=65532:65532 /out/empty /tmp
USER 65532:65532
VOLUME /data
ENV PATH=/usr/local/bin WEIR_LISTEN=0.0.0.0:8080 WEIR_DATA=/data WEIR_LOG_FORMAT=json
EXPOSE 8080
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s CMD ["/usr/local/bin/weir", "health"]
ENTRYPOINT ["/usr/local/bin/weir"]
CMD ["serve"]

# Build from the root of the repository: docker build -f server/deploy/Dockerfile -t weir .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY gen gen
COPY internal internal
COPY sdk/go sdk/go
COPY server server
RUN CGO_ENABLED=0 go build -trimpath -ldflags=-s -o /out/weir ./server/cmd/weir && mkdir /out/data

FROM alpine:3
COPY --from=build /out/weir /usr/local/bin/weir
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
# The folder is used in embedded mode alone.
VOLUME /data
ENV WEIR_LISTEN=0.0.0.0:8080 WEIR_DATA=/data WEIR_LOG_FORMAT=json
EXPOSE 8080
HEALTHCHECK --interval=5s CMD ["wget", "-q", "-O", "/dev/null", "http://127.0.0.1:8080/readyz"]
ENTRYPOINT ["weir"]
CMD ["serve"]

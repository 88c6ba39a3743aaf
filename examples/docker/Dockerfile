# One image for all three parties. From the repository's root:
#
#   docker build -f examples/docker/Dockerfile -t pgslrq .
#
# This file has not been built by the project's tests.

FROM golang:1.26-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN go build -trimpath -o /pgslrq ./cmd/pgslrq

# The proxy needs PostgreSQL's binaries, and makes its own cluster with them.
FROM postgres:17-bookworm
COPY --from=build /pgslrq /usr/local/bin/pgslrq
RUN install -d -o postgres -g postgres -m 0700 /var/lib/pgslrq
USER postgres
ENV PGSLRQ_DIR=/var/lib/pgslrq
STOPSIGNAL SIGTERM
ENTRYPOINT ["pgslrq"]
CMD ["--help"]

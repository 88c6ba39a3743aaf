# One image for all three parties. From the repository's root:
#
#   docker build -f examples/docker/Dockerfile -t pgslrq .
#
# This file has not been built by the project's tests.

# To change the major version later, back up with the old image and restore with the new.
ARG POSTGRES=17

FROM golang:1.26-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN go build -trimpath -o /pgslrq ./cmd/pgslrq

# The extension is built here, so that the last image needs no compiler.
FROM postgres:${POSTGRES}-bookworm AS extension
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev "postgresql-server-dev-$PG_MAJOR"
COPY --from=build /pgslrq /pgslrq
RUN mkdir /built && /pgslrq install-extension --lib-dir /built

# The proxy needs PostgreSQL's binaries, and makes its own cluster with them.
FROM postgres:${POSTGRES}-bookworm
COPY --from=build /pgslrq /usr/local/bin/pgslrq
COPY --from=extension /built /usr/local/lib/pgslrq
RUN install -d -o postgres -g postgres -m 0700 /var/lib/pgslrq /var/backups/pgslrq
USER postgres
ENV PGSLRQ_DIR=/var/lib/pgslrq
STOPSIGNAL SIGTERM
ENTRYPOINT ["pgslrq"]
CMD ["--help"]

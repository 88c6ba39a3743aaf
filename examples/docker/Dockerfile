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

# The proxy needs PostgreSQL's binaries, and makes its own cluster with them. Its
# engine also needs /bin/sh, the core utilities and a /tmp that can be written to.
FROM postgres:${POSTGRES}-bookworm
COPY --from=build /pgslrq /usr/local/bin/pgslrq
RUN install -d -o postgres -g postgres -m 0700 /var/lib/pgslrq /var/backups/pgslrq
USER postgres
ENV PGSLRQ_DIR=/var/lib/pgslrq
STOPSIGNAL SIGTERM
ENTRYPOINT ["pgslrq"]
CMD ["--help"]

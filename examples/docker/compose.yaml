# The three parties as containers, each with a volume that holds its own bundle alone.
# One host is no protection from collusion: in use, give the DSP and the DAP to two operators.
#
#   docker compose run --rm --build init
#   docker compose up -d
#   docker compose exec proxy sh -c 'psql "$(cat /var/lib/pgslrq/dsn)"'
#   docker compose exec proxy pgslrq backup /var/backups/pgslrq/monday
#
# This file has not been run by the project's tests.

name: pgslrq

x-party: &party
  image: pgslrq
  restart: unless-stopped
  stop_grace_period: 60s
  init: true
  cap_drop: [ALL]
  ulimits: { core: 0 }

services:
  init:
    image: pgslrq
    build: { context: ../.., dockerfile: examples/docker/Dockerfile }
    profiles: [setup]
    network_mode: none
    user: root
    entrypoint: [sh, -ec]
    command:
      - |
        pgslrq init --dir /keys --dsp dsp:7001 --dap dap:7002 --proxy-host proxy
        for party in dsp dap proxy; do
          cp -r /keys/$$party /to/$$party/
          chown -R postgres: /to/$$party
        done
    volumes: [keys:/keys, dsp:/to/dsp, dap:/to/dap, proxy:/to/proxy]

  dsp:
    <<: *party
    command: [dsp]
    volumes: [dsp:/var/lib/pgslrq]

  dap:
    <<: *party
    command: [dap]
    volumes: [dap:/var/lib/pgslrq]

  proxy:
    <<: *party
    command: [proxy, --listen, "0.0.0.0:6543"]
    ports: ["127.0.0.1:6543:6543"]
    # The engine's parallel queries share memory here, and Docker's default is 64 MB.
    shm_size: 2gb
    volumes: [proxy:/var/lib/pgslrq, backups:/var/backups/pgslrq]

volumes: { keys: {}, dsp: {}, dap: {}, proxy: {}, backups: {} }

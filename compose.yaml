# Three hospitals with synthetic patients, a coordinator that asks them one question in three ways, and its page.
#
#   docker compose up --build
#   docker compose logs web    # the page's link
#   docker compose run --rm coordinator
#   docker compose down --volumes
#
# In a script: docker compose up --build --exit-code-from coordinator coordinator
# Without the last word, Compose stops following the logs as soon as `setup` has finished.
#
# Each member mounts only its own volume, and each hospital shares a network with the coordinator alone.

x-member: &member
  image: fedknn
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-hospital: &hospital
  <<: *member
  command: site-agent serve --data patients.csv
  stop_grace_period: 45s  # an agent gives open queries 30 seconds
  depends_on:
    setup:
      condition: service_completed_successfully
  healthcheck:
    test: [CMD, site-agent, health]
    interval: 3s
    timeout: 10s
    retries: 20

x-asker: &asker
  <<: *member
  volumes: ["coordinator:/member:ro"]
  depends_on:
    north:
      condition: service_healthy
    south:
      condition: service_healthy
    east:
      condition: service_healthy

services:
  setup:
    <<: *member
    build:
      context: .
      args:
        EXTRAS: "[private,web]"
    command: python /opt/prepare.py /members
    network_mode: none
    volumes:
      - coordinator:/members/coordinator
      - north:/members/north
      - south:/members/south
      - east:/members/east

  north:
    <<: *hospital
    volumes: ["north:/member"]
    networks: [north]

  south:
    <<: *hospital
    volumes: ["south:/member"]
    networks: [south]

  east:
    <<: *hospital
    volumes: ["east:/member"]
    networks: [east]

  coordinator:
    <<: *asker
    volumes: ["coordinator:/member:ro", "synopsis:/home/fedknn"]
    # A synopsis spends the hospitals' budget, so it is made once and kept.
    command:
      - sh
      - -ec
      - |
        echo "Neighbours: the asker sees each patient's distance and outcome."
        coordinator query --point q.json --k 10
        echo "Totals: the same patients, and no distance leaves a hospital."
        coordinator query --point q.json --k 10 --totals
        echo "A synopsis: differentially private, and the hospitals never see the question."
        test -f ~/demo.synopsis || coordinator synopsis --share 1 --yes --out ~/demo.synopsis
        coordinator query --point q.json --synopsis ~/demo.synopsis
    networks: [north, south, east]

  # The proxy here is Docker's, which offers the port on the host's loopback alone.
  web:
    <<: *asker
    command: coordinator web --listen 0.0.0.0:8750 --behind-proxy
    ports: ["127.0.0.1:8750:8750"]
    networks: [north, south, east, page]

networks:
  page:  # an internal network publishes no port
  north:
    internal: true
  south:
    internal: true
  east:
    internal: true

volumes:
  coordinator:
  synopsis:
  north:
  south:
  east:

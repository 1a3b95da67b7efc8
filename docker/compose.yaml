# From the top of the checkout:
#   docker compose -f docker/compose.yaml run --rm radar token create NAME --role operator
#   docker compose -f docker/compose.yaml up
# The radars are then on port 8000, and a read-only relay of them on port 8001.
name: sinclair

x-sinclair: &sinclair
  image: sinclair:local
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  environment:
    SINCLAIR_NATS: nats://nats:4222

services:
  radar:
    <<: *sinclair
    # Only here: two services that build one image at once fail on its name.
    build:
      context: ..
      dockerfile: docker/Dockerfile
    # For your own radars, mount their folder and name its file:
    #   command: [serve, /config/service.toml, --host, 0.0.0.0]
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["data:/data"]

  relay:
    <<: *sinclair
    pull_policy: never
    depends_on: [radar]
    command: [relay, --host, 0.0.0.0]
    ports: ["127.0.0.1:8001:8000"]

  # It has no password, so it publishes no port: only the two services above reach it.
  nats:
    image: nats:2.10-alpine
    restart: unless-stopped
    user: "65534"
    read_only: true
    cap_drop: [ALL]

volumes:
  data:

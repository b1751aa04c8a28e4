# UNTESTED: written without a Docker engine to run it on.
#
# MySQL and one shard of two nodes, for trying tao on one machine: `docker compose up --build`.
# The passwords are public and no token is asked for, so ports are published on loopback only.
name: tao

x-tao: &tao
  build: .
  environment:
    TAO_DB: mysql://tao:tao@mysql/tao

x-node: &node
  <<: *tao
  restart: unless-stopped
  depends_on:
    init: {condition: service_completed_successfully}
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8080/readyz')"]
    interval: 5s

services:
  mysql:
    image: mysql:8.4
    restart: unless-stopped
    environment:
      MYSQL_DATABASE: tao
      MYSQL_USER: tao
      MYSQL_PASSWORD: tao
      MYSQL_RANDOM_ROOT_PASSWORD: "yes"
    volumes: ["mysql:/var/lib/mysql"]
    healthcheck:
      # Over TCP, which the server that sets up the data folder does not listen on.
      test: [CMD, mysqladmin, ping, --host=127.0.0.1, --user=tao, --password=tao]
      interval: 2s
      retries: 60

  init:
    <<: *tao
    command: [init]
    depends_on:
      mysql: {condition: service_healthy}

  node1:
    <<: *node
    command: [serve, --advertise, "node1:9090", --cache-size, 256MiB, --allow-anonymous]
    ports: ["127.0.0.1:9090:9090", "127.0.0.1:8080:8080"]

  node2:
    <<: *node
    command: [serve, --advertise, "node2:9090", --cache-size, 256MiB, --allow-anonymous]
    ports: ["127.0.0.1:9091:9090", "127.0.0.1:8081:8080"]

volumes:
  mysql:

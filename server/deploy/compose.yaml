# Shared mode on one machine: two replicas, on ports 8080 and 8081 of loopback.
name: weir

x-replica: &replica
  build:
    context: ../..
    dockerfile: server/deploy/Dockerfile
  environment:
    WEIR_ADMIN_TOKEN: ${WEIR_ADMIN_TOKEN:?set it to 16 characters or more}
    WEIR_POSTGRES: postgres://weir@postgres/weir?sslmode=disable
    PGPASSWORD: ${POSTGRES_PASSWORD:?set it to a password for the database}
    WEIR_REDIS: redis://redis:6379
  depends_on:
    postgres:
      condition: service_healthy
    redis:
      condition: service_healthy
  restart: unless-stopped
  stop_grace_period: 30s

services:
  weir-a:
    <<: *replica
    ports: ["127.0.0.1:8080:8080"]

  weir-b:
    <<: *replica
    ports: ["127.0.0.1:8081:8080"]

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: weir
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=weir"]
      interval: 2s
      retries: 30
    restart: unless-stopped

  redis:
    image: redis:7
    command: ["redis-server", "--appendonly", "yes", "--maxmemory-policy", "noeviction"]
    volumes: ["redis:/data"]
    healthcheck:
      test: ["CMD", "redis-cli", "ping"]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  postgres:
  redis:

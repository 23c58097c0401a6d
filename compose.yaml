# The three networked stores on loopback, with durable settings: docker compose up
#
#   postgres://postgres:outlast@127.0.0.1:5432/postgres
#   redis://127.0.0.1:6379
#   dynamodb://outlast?endpoint=http://127.0.0.1:8000&region=us-east-1
services:
  postgres:
    image: postgres:17
    command: postgres -c max_connections=400
    environment:
      POSTGRES_PASSWORD: outlast
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["postgres:/var/lib/postgresql/data"]

  redis:
    image: redis:7
    command: redis-server --appendonly yes --appendfsync always --aof-load-truncated no --maxmemory-policy noeviction
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]

  # An emulator, which keeps its data in memory.
  dynamodb:
    image: amazon/dynamodb-local
    command: -jar DynamoDBLocal.jar -sharedDb -inMemory
    ports: ["127.0.0.1:8000:8000"]

volumes:
  postgres:
  redis:

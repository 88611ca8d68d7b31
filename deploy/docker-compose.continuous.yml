# The paper's network as a continuous run in runs/live. Give this as a further -f, after the main file:
#   docker compose -f docker-compose.yml -f deploy/docker-compose.continuous.yml up -d
# For any other scenario, `vhetnet compose --epochs 0` writes the same settings into its file.
services:
  coordinator:
    environment:
      VHETNET_CONTINUOUS_FLAGS: --set=run.interval_s=1 --epochs=0 --resume --wait=0 --set=run.keep_logs=8 --out=runs/${VHETNET_RUN:-live}
    restart: unless-stopped
    healthcheck:
      test: [CMD, vhetnet, status, 'runs/${VHETNET_RUN:-live}', --alive]
      interval: 15s
      timeout: 15s
      start_period: 60s
    logging:
      driver: local
      options: {max-size: 10m, max-file: '3'}
  mbs-1:
    environment:
      VHETNET_CONTINUOUS_FLAGS: --set=run.interval_s=1 --wait=0 --overwrite --out=runs/${VHETNET_RUN:-live}
    restart: unless-stopped
    healthcheck:
      test: [CMD, python3, -I, /src/deploy/agent_health.py, 'runs/${VHETNET_RUN:-live}/stations/mbs-1/station.json', '62']
      interval: 15s
      timeout: 15s
      start_period: 60s
    logging:
      driver: local
      options: {max-size: 10m, max-file: '3'}
  mbs-2:
    environment:
      VHETNET_CONTINUOUS_FLAGS: --set=run.interval_s=1 --wait=0 --overwrite --out=runs/${VHETNET_RUN:-live}
    restart: unless-stopped
    healthcheck:
      test: [CMD, python3, -I, /src/deploy/agent_health.py, 'runs/${VHETNET_RUN:-live}/stations/mbs-2/station.json', '62']
      interval: 15s
      timeout: 15s
      start_period: 60s
    logging:
      driver: local
      options: {max-size: 10m, max-file: '3'}
  mbs-3:
    environment:
      VHETNET_CONTINUOUS_FLAGS: --set=run.interval_s=1 --wait=0 --overwrite --out=runs/${VHETNET_RUN:-live}
    restart: unless-stopped
    healthcheck:
      test: [CMD, python3, -I, /src/deploy/agent_health.py, 'runs/${VHETNET_RUN:-live}/stations/mbs-3/station.json', '62']
      interval: 15s
      timeout: 15s
      start_period: 60s
    logging:
      driver: local
      options: {max-size: 10m, max-file: '3'}
  mbs-4:
    environment:
      VHETNET_CONTINUOUS_FLAGS: --set=run.interval_s=1 --wait=0 --overwrite --out=runs/${VHETNET_RUN:-live}
    restart: unless-stopped
    healthcheck:
      test: [CMD, python3, -I, /src/deploy/agent_health.py, 'runs/${VHETNET_RUN:-live}/stations/mbs-4/station.json', '62']
      interval: 15s
      timeout: 15s
      start_period: 60s
    logging:
      driver: local
      options: {max-size: 10m, max-file: '3'}
  haps:
    environment:
      VHETNET_CONTINUOUS_FLAGS: --set=run.interval_s=1 --wait=0 --overwrite --out=runs/${VHETNET_RUN:-live}
    restart: unless-stopped
    healthcheck:
      test: [CMD, python3, -I, /src/deploy/agent_health.py, 'runs/${VHETNET_RUN:-live}/stations/haps/station.json', '62']
      interval: 15s
      timeout: 15s
      start_period: 60s
    logging:
      driver: local
      options: {max-size: 10m, max-file: '3'}

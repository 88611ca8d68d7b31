# Written by `vhetnet compose`. `docker compose up` runs it, and leaves the results in runs/.
# COORDINATOR_FLAGS, AGENT_FLAGS and COMMON_FLAGS add flags to the commands, as in
#   COORDINATOR_FLAGS="--method price --seed 3" docker compose up
services:
  coordinator:
    image: ${VHETNET_IMAGE:-vhetnet}
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args: [BASE_IMAGE]
    pull_policy: build
    command: [coordinator, '--bind=tcp://0.0.0.0:5555']
    environment: {VHETNET_ACCESS_FLAGS: --insecure, COMMON_FLAGS: '${COMMON_FLAGS:-}', COORDINATOR_FLAGS: '${COORDINATOR_FLAGS:-}'}
    volumes: ['./runs:/work/runs']
    networks: [backhaul]
    security_opt: ['no-new-privileges:true']
  mbs-1:
    image: ${VHETNET_IMAGE:-vhetnet}
    pull_policy: never
    depends_on: [coordinator]
    command: [agent, --name=mbs-1, '--connect=tcp://coordinator:5555']
    environment: {VHETNET_ACCESS_FLAGS: --insecure, COMMON_FLAGS: '${COMMON_FLAGS:-}', AGENT_FLAGS: '${AGENT_FLAGS:-}'}
    volumes: ['./runs:/work/runs']
    networks: [backhaul]
    security_opt: ['no-new-privileges:true']
  mbs-2:
    image: ${VHETNET_IMAGE:-vhetnet}
    pull_policy: never
    depends_on: [coordinator]
    command: [agent, --name=mbs-2, '--connect=tcp://coordinator:5555']
    environment: {VHETNET_ACCESS_FLAGS: --insecure, COMMON_FLAGS: '${COMMON_FLAGS:-}', AGENT_FLAGS: '${AGENT_FLAGS:-}'}
    volumes: ['./runs:/work/runs']
    networks: [backhaul]
    security_opt: ['no-new-privileges:true']
  mbs-3:
    image: ${VHETNET_IMAGE:-vhetnet}
    pull_policy: never
    depends_on: [coordinator]
    command: [agent, --name=mbs-3, '--connect=tcp://coordinator:5555']
    environment: {VHETNET_ACCESS_FLAGS: --insecure, COMMON_FLAGS: '${COMMON_FLAGS:-}', AGENT_FLAGS: '${AGENT_FLAGS:-}'}
    volumes: ['./runs:/work/runs']
    networks: [backhaul]
    security_opt: ['no-new-privileges:true']
  mbs-4:
    image: ${VHETNET_IMAGE:-vhetnet}
    pull_policy: never
    depends_on: [coordinator]
    command: [agent, --name=mbs-4, '--connect=tcp://coordinator:5555']
    environment: {VHETNET_ACCESS_FLAGS: --insecure, COMMON_FLAGS: '${COMMON_FLAGS:-}', AGENT_FLAGS: '${AGENT_FLAGS:-}'}
    volumes: ['./runs:/work/runs']
    networks: [backhaul]
    security_opt: ['no-new-privileges:true']
  haps:
    image: ${VHETNET_IMAGE:-vhetnet}
    pull_policy: never
    depends_on: [coordinator]
    command: [agent, --name=haps, '--connect=tcp://coordinator:5555']
    environment: {VHETNET_ACCESS_FLAGS: --insecure, COMMON_FLAGS: '${COMMON_FLAGS:-}', AGENT_FLAGS: '${AGENT_FLAGS:-}'}
    volumes: ['./runs:/work/runs']
    networks: [backhaul]
    security_opt: ['no-new-privileges:true']
networks:
  backhaul: {internal: true}

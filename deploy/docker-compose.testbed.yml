# Written by `vhetnet compose`. Give it as a second -f, after the main file.
# It turns on keys and publishes the coordinator's port. Stations with the profile `outside` run on other hosts.
services:
  coordinator:
    command: coordinator --bind=tcp://0.0.0.0:5555 --keys=/keys --wait=600 ${COMMON_FLAGS:-} ${COORDINATOR_FLAGS:-}
    volumes:
    - {type: bind, source: ./keys/coordinator.key, target: /in/keys/coordinator.key, read_only: true}
    - {type: bind, source: ./keys/mbs-1.pub, target: /in/keys/mbs-1.pub, read_only: true}
    - {type: bind, source: ./keys/mbs-2.pub, target: /in/keys/mbs-2.pub, read_only: true}
    - {type: bind, source: ./keys/mbs-3.pub, target: /in/keys/mbs-3.pub, read_only: true}
    - {type: bind, source: ./keys/mbs-4.pub, target: /in/keys/mbs-4.pub, read_only: true}
    - {type: bind, source: ./keys/haps.pub, target: /in/keys/haps.pub, read_only: true}
    tmpfs: [/keys]
    ports: ['${VHETNET_PUBLISH:-5555}:5555']
    networks: [backhaul, uplink]
  mbs-1:
    command: agent --name=mbs-1 --connect=tcp://coordinator:5555 --keys=/keys ${COMMON_FLAGS:-} ${AGENT_FLAGS:-}
    volumes:
    - {type: bind, source: ./keys/mbs-1.key, target: /in/keys/mbs-1.key, read_only: true}
    - {type: bind, source: ./keys/coordinator.pub, target: /in/keys/coordinator.pub, read_only: true}
    tmpfs: [/keys]
  mbs-2:
    command: agent --name=mbs-2 --connect=tcp://coordinator:5555 --keys=/keys ${COMMON_FLAGS:-} ${AGENT_FLAGS:-}
    volumes:
    - {type: bind, source: ./keys/mbs-2.key, target: /in/keys/mbs-2.key, read_only: true}
    - {type: bind, source: ./keys/coordinator.pub, target: /in/keys/coordinator.pub, read_only: true}
    tmpfs: [/keys]
  mbs-3:
    command: agent --name=mbs-3 --connect=tcp://coordinator:5555 --keys=/keys ${COMMON_FLAGS:-} ${AGENT_FLAGS:-}
    volumes:
    - {type: bind, source: ./keys/mbs-3.key, target: /in/keys/mbs-3.key, read_only: true}
    - {type: bind, source: ./keys/coordinator.pub, target: /in/keys/coordinator.pub, read_only: true}
    tmpfs: [/keys]
  mbs-4:
    command: agent --name=mbs-4 --connect=tcp://coordinator:5555 --keys=/keys ${COMMON_FLAGS:-} ${AGENT_FLAGS:-}
    volumes:
    - {type: bind, source: ./keys/mbs-4.key, target: /in/keys/mbs-4.key, read_only: true}
    - {type: bind, source: ./keys/coordinator.pub, target: /in/keys/coordinator.pub, read_only: true}
    tmpfs: [/keys]
  haps:
    profiles: [outside]
networks:
  uplink: {}

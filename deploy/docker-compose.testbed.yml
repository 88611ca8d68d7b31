# Written by `vhetnet compose`. Give it as a further -f, after the main file.
# It turns on keys and publishes the coordinator's port. Stations with the profile `outside` run on other hosts.
services:
  coordinator:
    environment: {VHETNET_ACCESS_FLAGS: --keys=/keys --wait=600}
    secrets:
    - {source: coordinator.key, target: /in/keys/coordinator.key}
    - {source: mbs-1.pub, target: /in/keys/mbs-1.pub}
    - {source: mbs-2.pub, target: /in/keys/mbs-2.pub}
    - {source: mbs-3.pub, target: /in/keys/mbs-3.pub}
    - {source: mbs-4.pub, target: /in/keys/mbs-4.pub}
    - {source: haps.pub, target: /in/keys/haps.pub}
    tmpfs: [/keys]
    ports: ['${VHETNET_PUBLISH:-5555}:5555']
    networks: [backhaul, uplink]
  mbs-1:
    environment: {VHETNET_ACCESS_FLAGS: --keys=/keys}
    secrets:
    - {source: mbs-1.key, target: /in/keys/mbs-1.key}
    - {source: coordinator.pub, target: /in/keys/coordinator.pub}
    tmpfs: [/keys]
  mbs-2:
    environment: {VHETNET_ACCESS_FLAGS: --keys=/keys}
    secrets:
    - {source: mbs-2.key, target: /in/keys/mbs-2.key}
    - {source: coordinator.pub, target: /in/keys/coordinator.pub}
    tmpfs: [/keys]
  mbs-3:
    environment: {VHETNET_ACCESS_FLAGS: --keys=/keys}
    secrets:
    - {source: mbs-3.key, target: /in/keys/mbs-3.key}
    - {source: coordinator.pub, target: /in/keys/coordinator.pub}
    tmpfs: [/keys]
  mbs-4:
    environment: {VHETNET_ACCESS_FLAGS: --keys=/keys}
    secrets:
    - {source: mbs-4.key, target: /in/keys/mbs-4.key}
    - {source: coordinator.pub, target: /in/keys/coordinator.pub}
    tmpfs: [/keys]
  haps:
    profiles: [outside]
networks:
  uplink: {}
secrets:
  coordinator.key: {file: ./keys/coordinator.key}
  mbs-1.pub: {file: ./keys/mbs-1.pub}
  mbs-2.pub: {file: ./keys/mbs-2.pub}
  mbs-3.pub: {file: ./keys/mbs-3.pub}
  mbs-4.pub: {file: ./keys/mbs-4.pub}
  haps.pub: {file: ./keys/haps.pub}
  mbs-1.key: {file: ./keys/mbs-1.key}
  coordinator.pub: {file: ./keys/coordinator.pub}
  mbs-2.key: {file: ./keys/mbs-2.key}
  mbs-3.key: {file: ./keys/mbs-3.key}
  mbs-4.key: {file: ./keys/mbs-4.key}

# Written by `vhetnet compose`. Give it as a further -f, after the main file.
# It turns on keys and publishes the coordinator's port. Stations with the profile `outside` run on other hosts.
services:
  coordinator:
    environment: {VHETNET_ACCESS_FLAGS: --keys=/keys --wait=600}
    volumes:
    - type: bind
      source: ./keys/coordinator.key
      target: /in/keys/coordinator.key
      read_only: true
      bind: {propagation: rprivate}
    - type: bind
      source: ./keys/mbs-1.pub
      target: /in/keys/mbs-1.pub
      read_only: true
      bind: {propagation: rprivate}
    - type: bind
      source: ./keys/mbs-2.pub
      target: /in/keys/mbs-2.pub
      read_only: true
      bind: {propagation: rprivate}
    - type: bind
      source: ./keys/mbs-3.pub
      target: /in/keys/mbs-3.pub
      read_only: true
      bind: {propagation: rprivate}
    - type: bind
      source: ./keys/mbs-4.pub
      target: /in/keys/mbs-4.pub
      read_only: true
      bind: {propagation: rprivate}
    - type: bind
      source: ./keys/haps.pub
      target: /in/keys/haps.pub
      read_only: true
      bind: {propagation: rprivate}
    tmpfs: [/keys]
    ports: ['${VHETNET_PUBLISH:-5555}:5555']
    networks: [backhaul, uplink]
  mbs-1:
    environment: {VHETNET_ACCESS_FLAGS: --keys=/keys}
    volumes:
    - type: bind
      source: ./keys/mbs-1.key
      target: /in/keys/mbs-1.key
      read_only: true
      bind: {propagation: rprivate}
    - type: bind
      source: ./keys/coordinator.pub
      target: /in/keys/coordinator.pub
      read_only: true
      bind: {propagation: rprivate}
    tmpfs: [/keys]
  mbs-2:
    environment: {VHETNET_ACCESS_FLAGS: --keys=/keys}
    volumes:
    - type: bind
      source: ./keys/mbs-2.key
      target: /in/keys/mbs-2.key
      read_only: true
      bind: {propagation: rprivate}
    - type: bind
      source: ./keys/coordinator.pub
      target: /in/keys/coordinator.pub
      read_only: true
      bind: {propagation: rprivate}
    tmpfs: [/keys]
  mbs-3:
    environment: {VHETNET_ACCESS_FLAGS: --keys=/keys}
    volumes:
    - type: bind
      source: ./keys/mbs-3.key
      target: /in/keys/mbs-3.key
      read_only: true
      bind: {propagation: rprivate}
    - type: bind
      source: ./keys/coordinator.pub
      target: /in/keys/coordinator.pub
      read_only: true
      bind: {propagation: rprivate}
    tmpfs: [/keys]
  mbs-4:
    environment: {VHETNET_ACCESS_FLAGS: --keys=/keys}
    volumes:
    - type: bind
      source: ./keys/mbs-4.key
      target: /in/keys/mbs-4.key
      read_only: true
      bind: {propagation: rprivate}
    - type: bind
      source: ./keys/coordinator.pub
      target: /in/keys/coordinator.pub
      read_only: true
      bind: {propagation: rprivate}
    tmpfs: [/keys]
  haps:
    profiles: [outside]
networks:
  uplink: {}

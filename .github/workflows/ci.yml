# This has never been run on GitHub; .ci/run itself is run on Debian.
name: ci

on: [push, pull_request]

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      image: golang:1.26-bookworm
      options: --privileged # for FUSE mounts and small filesystems
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the last release is built from history
      - run: .ci/run
        env: # the checkout belongs to another user than the container's
          GIT_CONFIG_COUNT: 1
          GIT_CONFIG_KEY_0: safe.directory
          GIT_CONFIG_VALUE_0: "*"

version: "2"

run:
  timeout: 10m
  build-tags: [keystone]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt]

linters:
  default: standard
  enable: [copyloopvar, depguard, errorlint, misspell, nolintlint, unconvert]

  exclusions:
    presets: [std-error-handling] # unchecked Close, Flush, Fprint and os.Remove

  settings:
    # Imports point down the layers of docs/architecture.md, which the rules list from the
    # top. An upper layer names what it may not import, and a lower one what it may.
    # Tests may reach up.
    depguard:
      rules:
        service:
          list-mode: lax
          files: ["${config-path}/internal/service/**", "!$test"]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/cmd, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/testing, desc: it is in a higher layer }
        fs:
          list-mode: lax
          files: ["${config-path}/fs/**", "!$test"]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/cmd, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/testing, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/service, desc: it is in a higher layer }
        archive:
          list-mode: lax
          files: ["${config-path}/archive/**", "!$test"]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/cmd, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/testing, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/service, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/fs, desc: it is in a higher layer }
        engine:
          list-mode: lax
          files: ["${config-path}/internal/engine/**", "!$test"]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/cmd, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/testing, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/service, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/fs, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/archive, desc: it is in a higher layer }
        engine-repair:
          list-mode: lax
          files: ["${config-path}/internal/engine/{repair,rescue,locks}/**", "!$test"]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/internal/engine/setup, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/engine/transfer, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/engine/browse, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/engine/vouch, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/engine/scrub, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/engine/gc, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/engine/reshape, desc: it is in a higher layer }
        engine-check:
          list-mode: lax
          files: ["${config-path}/internal/engine/check/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs/internal/engine, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/internal/engine/evidence
            - github.com/fmsrfs/fmsrfs/internal/engine/commit
            - github.com/fmsrfs/fmsrfs/internal/engine/ledger
            - github.com/fmsrfs/fmsrfs/internal/engine/health
            - github.com/fmsrfs/fmsrfs/internal/engine/inject
        engine-evidence:
          list-mode: lax
          files: ["${config-path}/internal/engine/{evidence,upload}/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs/internal/engine, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/internal/engine/commit
            - github.com/fmsrfs/fmsrfs/internal/engine/ledger
            - github.com/fmsrfs/fmsrfs/internal/engine/health
        engine-commit:
          list-mode: lax
          files: ["${config-path}/internal/engine/{commit,ledger}/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs/internal/engine, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/internal/engine/ledger
            - github.com/fmsrfs/fmsrfs/internal/engine/health
        engine-health:
          list-mode: lax
          files: ["${config-path}/internal/engine/health/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/internal/base/errkind
            - github.com/fmsrfs/fmsrfs/internal/base/units
            - github.com/fmsrfs/fmsrfs/internal/servers/placement
            - github.com/fmsrfs/fmsrfs/internal/catalog
            - github.com/fmsrfs/fmsrfs/internal/segment
        tree:
          list-mode: lax
          files: ["${config-path}/{internal/tree,internal/blobstore,cache}/**", "!$test"]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/cmd, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/testing, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/service, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/fs, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/archive, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/engine, desc: it is in a higher layer }
        home:
          list-mode: lax
          files: ["${config-path}/{internal/home,internal/local}/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/internal/home
            - github.com/fmsrfs/fmsrfs/internal/local
            - github.com/fmsrfs/fmsrfs/internal/servers/dial
            - github.com/fmsrfs/fmsrfs/internal/catalog
            - github.com/fmsrfs/fmsrfs/internal/segment
            - github.com/fmsrfs/fmsrfs/internal/blob$
            - github.com/fmsrfs/fmsrfs/internal/buffer
            - github.com/fmsrfs/fmsrfs/internal/base
            - github.com/fmsrfs/fmsrfs/integrity
        servers:
          list-mode: lax
          files: ["${config-path}/internal/servers/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/internal/servers
            - github.com/fmsrfs/fmsrfs/internal/home/config
            - github.com/fmsrfs/fmsrfs/internal/agent
            - github.com/fmsrfs/fmsrfs/internal/catalog
            - github.com/fmsrfs/fmsrfs/internal/segment
            - github.com/fmsrfs/fmsrfs/internal/blob$
            - github.com/fmsrfs/fmsrfs/internal/buffer
            - github.com/fmsrfs/fmsrfs/internal/base
            - github.com/fmsrfs/fmsrfs/cloudio
        catalog:
          list-mode: lax
          files: ["${config-path}/internal/catalog/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/internal/segment
            - github.com/fmsrfs/fmsrfs/internal/blob$
            - github.com/fmsrfs/fmsrfs/internal/buffer
            - github.com/fmsrfs/fmsrfs/internal/base
            - github.com/fmsrfs/fmsrfs/integrity
            - github.com/fmsrfs/fmsrfs/coding
            - github.com/fmsrfs/fmsrfs/cloudio
        segment:
          list-mode: lax
          files: ["${config-path}/{internal/segment,internal/agent,internal/blob}/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/internal/agent
            - github.com/fmsrfs/fmsrfs/internal/buffer
            - github.com/fmsrfs/fmsrfs/internal/base
            - github.com/fmsrfs/fmsrfs/integrity
            - github.com/fmsrfs/fmsrfs/coding
            - github.com/fmsrfs/fmsrfs/cloudio
        base:
          list-mode: lax
          files: ["${config-path}/{internal/base,internal/buffer}/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/internal/base
            - github.com/fmsrfs/fmsrfs/internal/buffer
        integrity:
          list-mode: lax
          files: ["${config-path}/{integrity,coding}/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/coding
        cloudio:
          list-mode: lax
          files: ["${config-path}/cloudio/**", "!$test"]
          deny: [{ pkg: github.com/fmsrfs/fmsrfs, desc: it is in a higher layer }]
          allow:
            - github.com/fmsrfs/fmsrfs/cloudio
            - github.com/fmsrfs/fmsrfs/internal/base

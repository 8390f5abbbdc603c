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
    # Imports point down the layers, which the rules list from the top. Each
    # names a layer's importers: itself and what is above. Tests may reach up.
    depguard:
      rules:
        cmd:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/cmd, desc: it is in a higher layer }
        daemon:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd}/**"
            - "!${config-path}/internal/{daemon,control,health}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/internal/daemon, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/control, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/health, desc: it is in a higher layer }
        fs:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd,fs}/**"
            - "!${config-path}/internal/{daemon,control,health}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/fs, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/mountpoint, desc: it is in a higher layer }
        archive:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd,fs,archive}/**"
            - "!${config-path}/internal/{daemon,control,health}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/archive, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/bridge, desc: it is in a higher layer }
        tree:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd,fs,archive}/**"
            - "!${config-path}/internal/{daemon,control,health,bridge,tree,content}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/internal/tree, desc: it is in a higher layer }
            - { pkg: github.com/fmsrfs/fmsrfs/internal/content, desc: it is in a higher layer }
        damage:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd,fs,archive}/**"
            - "!${config-path}/internal/{daemon,control,health,bridge,tree,content,damage}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/internal/damage, desc: it is in a higher layer }
        cache:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd,fs,archive,cache}/**"
            - "!${config-path}/internal/{daemon,control,health,bridge,tree,content,damage}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/cache, desc: it is in a higher layer }
        servers:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd,fs,archive,cache}/**"
            - "!${config-path}/internal/{daemon,control,health,bridge,tree,content,damage,servers}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/internal/servers, desc: it is in a higher layer }
        catalog:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd,fs,archive,cache}/**"
            - "!${config-path}/internal/{daemon,control,health,bridge,tree,content,damage,servers,catalog}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/internal/catalog, desc: it is in a higher layer }
        backend:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd,fs,archive,cache}/**"
            - "!${config-path}/internal/{daemon,control,health,bridge,tree,content,damage,servers,catalog,backend}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/internal/backend, desc: it is in a higher layer }
        segment:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd,fs,archive,cache}/**"
            - "!${config-path}/internal/{daemon,control,health,bridge,tree,content,damage,servers,catalog,backend,segment}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/internal/segment, desc: it is in a higher layer }
        agent:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/{scripts,cmd,fs,archive,cache}/**"
            - "!${config-path}/internal/{daemon,control,health,bridge,tree,content,damage,servers,catalog,backend,segment,agent}/**"
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs/internal/agent, desc: it is in a higher layer }
        blob:
          list-mode: lax
          files: ["${config-path}/internal/blob/**", "!$test"]
          allow: [github.com/fmsrfs/fmsrfs/integrity, github.com/fmsrfs/fmsrfs/internal/buffer]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs, desc: blob stands on integrity and buffer alone }
        leaves:
          list-mode: lax
          files: ["${config-path}/internal/{buffer,durable,localfs,paths,progress,textfile,wire}/**", "!$test"]
          allow: [github.com/fmsrfs/fmsrfs/internal/buffer]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs, desc: the small packages stand on buffer at most }
        integrity:
          list-mode: lax
          files: ["${config-path}/integrity/**", "!$test"]
          allow: [github.com/fmsrfs/fmsrfs/integrity, github.com/fmsrfs/fmsrfs/coding]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs, desc: integrity stands on coding alone }
        coding:
          list-mode: lax
          files: ["${config-path}/coding/**", "!$test"]
          allow: [github.com/fmsrfs/fmsrfs/coding]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs, desc: coding stands on nothing of the project }
        cloudio:
          list-mode: lax
          files: ["${config-path}/cloudio/**", "!$test"]
          allow: [github.com/fmsrfs/fmsrfs/cloudio]
          deny:
            - { pkg: github.com/fmsrfs/fmsrfs, desc: cloudio stands on nothing of the project }

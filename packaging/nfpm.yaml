name: aqmd
arch: ${PACKAGE_ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: The aqmd authors
license: MIT
description: |
  Traffic shaper that keeps calls and games smooth while the line is full
  aqmd runs cake, fq_codel, CoDel, PIE or RED in user space, fails open,
  and exports Prometheus metrics.
umask: 0o022
contents:
  - { src: "${STAGE}/aqmd", dst: /usr/bin/aqmd, expand: true, file_info: { mode: 0755 } }
  - { src: configs/aqmd.toml, dst: /etc/aqmd/aqmd.toml, type: config|noreplace, file_info: { mode: 0644 } }
  - { src: systemd/*.service, dst: /usr/lib/systemd/system/ }
  - { src: "${STAGE}/aqmd.8.gz", dst: /usr/share/man/man8/aqmd.8.gz, expand: true }
  - { src: "${STAGE}/aqmd.bash", dst: /usr/share/bash-completion/completions/aqmd, expand: true }
  - { src: "${STAGE}/aqmd.zsh", dst: /usr/share/zsh/vendor-completions/_aqmd, expand: true, packager: deb }
  - { src: "${STAGE}/aqmd.zsh", dst: /usr/share/zsh/site-functions/_aqmd, expand: true, packager: rpm }
  - { src: "${STAGE}/aqmd.fish", dst: /usr/share/fish/vendor_completions.d/aqmd.fish, expand: true }
  - { src: LICENSE, dst: /usr/share/doc/aqmd/copyright }
  - { src: CONTRIBUTING.md, dst: /usr/share/doc/aqmd/CONTRIBUTING.md }
  - { src: docs, dst: /usr/share/doc/aqmd/docs, type: tree }
  - { src: configs, dst: /usr/share/doc/aqmd/configs, type: tree }
  - { src: systemd/network, dst: /usr/share/doc/aqmd/systemd/network, type: tree }
scripts:
  postinstall: packaging/postinstall
  preremove: packaging/preremove
  postremove: packaging/postremove

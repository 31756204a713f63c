name: aqmd
arch: ${PACKAGE_ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
section: net
maintainer: The aqmd authors
license: MIT
description: Traffic shaper that keeps calls and games smooth while the line is full
umask: 0o022
# None of these pulls in another.
depends: [kmod-tun, kmod-sched-core, kmod-sched-bpf, kmod-nf-conntrack-netlink]
contents:
  - { src: "${STAGE}/aqmd", dst: /usr/bin/aqmd, expand: true, file_info: { mode: 0755 } }
  - { src: packaging/openwrt/init, dst: /etc/init.d/aqmd, file_info: { mode: 0755 } }
  - { src: packaging/openwrt/config, dst: /etc/config/aqmd, type: config|noreplace, file_info: { mode: 0600 } }
  - { src: packaging/openwrt/keep, dst: /lib/upgrade/keep.d/aqmd, file_info: { mode: 0644 } }
scripts:
  postinstall: packaging/openwrt/postinstall
  preremove: packaging/openwrt/preremove
apk:
  scripts:
    postupgrade: packaging/openwrt/postupgrade

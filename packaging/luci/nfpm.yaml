name: luci-app-aqmd
arch: ${PACKAGE_ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
section: luci
maintainer: The aqmd authors
license: MIT
description: Status and settings of the traffic shaper aqmd, in LuCI
umask: 0o022
depends: [luci-base, aqmd]
contents:
  - { src: packaging/luci/menu.json, dst: /usr/share/luci/menu.d/luci-app-aqmd.json, file_info: { mode: 0644 } }
  - { src: packaging/luci/acl.json, dst: /usr/share/rpcd/acl.d/luci-app-aqmd.json, file_info: { mode: 0644 } }
  - { src: packaging/luci/rpc, dst: /usr/libexec/rpcd/luci.aqmd, file_info: { mode: 0755 } }
  - { src: packaging/luci/www/aqmd.js, dst: /www/luci-static/resources/aqmd.js, file_info: { mode: 0644 } }
  - { src: packaging/luci/www/view/aqmd/*.js, dst: /www/luci-static/resources/view/aqmd/, file_info: { mode: 0644 } }
scripts:
  postinstall: packaging/luci/refresh
  postremove: packaging/luci/refresh
apk:
  scripts:
    postupgrade: packaging/luci/refresh

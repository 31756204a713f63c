# Stands in for OpenWrt's readers of UCI files. It runs a file as a script, so values must be in single quotes, as uci writes them.

config() {
	_count=$((_count + 1))
	_section=${2:-$(printf 'cfg%02x92bd' "$_count")}
	_sections="$_sections $1:$_section"
}
option() { eval "CONFIG_${_section}_$1=\$2"; }
list() { :; }

config_load() {
	_sections=
	_count=0
	for _variable in $(set | sed -n 's/^\(CONFIG_[A-Za-z0-9_]*\)=.*/\1/p'); do
		unset "$_variable"
	done
	[ ! -e "/etc/config/$1" ] || . "/etc/config/$1"
}

config_foreach() {
	local _function="$1" _type="$2" _each
	shift 2
	for _each in $_sections; do
		[ "${_each%%:*}" != "$_type" ] || "$_function" "${_each#*:}" "$@"
	done
}

config_get() { eval "$1=\${CONFIG_${2}_$3:-\$4}"; }

config_get_bool() {
	local _value
	config_get _value "$2" "$3"
	case $_value in
	1 | on | true | yes | enabled) _value=1 ;;
	0 | off | false | no | disabled) _value=0 ;;
	*) _value=$4 ;;
	esac
	eval "$1=\$_value"
}

package config

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

var (
	// nameCharacters is what people and devices put in a name.
	nameCharacters = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN _.'’()-]*$`)
	// numberAtDot is in every IPv4 address, even after a slip of the hand.
	numberAtDot = regexp.MustCompile(`^\d+\.|\.\d+(?:$|[. -])`)
	notHex      = regexp.MustCompile(`[^0-9a-fA-F]`)
)

// isDeviceName reports whether text could be a device's name, and is no mistyped address or MAC.
func isDeviceName(text string) bool {
	const longest = 253 // as in the DNS
	if utf8.RuneCountInString(text) > longest {
		return false
	}
	hasLetter := strings.ContainsFunc(text, unicode.IsLetter)
	return hasLetter && nameCharacters.MatchString(text) && !numberAtDot.MatchString(text) && !isNearlyMAC(text)
}

// isNearlyMAC allows for one wrong character, and for one digit too many or too few. In groups it allows for a whole pair.
func isNearlyMAC(text string) bool {
	const macDigits, fewestGroups = 12, 3
	groups := strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune("-. ", r) })
	digits := strings.Join(groups, "")
	slack := 1
	if len(groups) >= fewestGroups {
		slack = 2
	}
	isNearLength := len(digits) >= macDigits-slack && len(digits) <= macDigits+slack
	return isNearLength && len(notHex.FindAllString(digits, -1)) <= 1
}

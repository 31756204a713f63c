package main

import (
	"bufio"
	"errors"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"aqmd/internal/daemon/control"
)

func newPasswordCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "password",
		Short: "Set the password of the page, which turns its login on",
		Long: "Set the password of the page, which turns its login on. Whoever has logged in sees the devices, and can favour or limit one.\n" +
			"It asks for the password, or reads one line from standard input.",
	}
	off := cmd.Flags().Bool("off", false, "turn the login off")
	return newControlCommand(cmd, func() (request control.Request, err error) {
		request.Command = control.Password
		if *off {
			return request, nil
		}
		request.Text, err = readPassword(cmd)
		if err == nil && request.Text == "" {
			err = errors.New("the password is empty: to turn the login off, give --off")
		}
		return request, err
	})
}

func readPassword(cmd *cobra.Command) (string, error) {
	if !isTerminal(os.Stdin) {
		const longestLine = 1024
		line, err := bufio.NewReader(io.LimitReader(cmd.InOrStdin(), longestLine)).ReadString('\n')
		if err != nil && !errors.Is(err, io.EOF) {
			return "", err
		}
		return strings.TrimPrefix(strings.TrimRight(line, "\r\n"), "\ufeff"), nil
	}
	var typed [2]string
	for i, prompt := range []string{"New password: ", "Once more: "} {
		cmd.PrintErr(prompt)
		password, err := term.ReadPassword(int(os.Stdin.Fd()))
		cmd.PrintErrln()
		if err != nil {
			return "", err
		}
		typed[i] = string(password)
	}
	if typed[0] != typed[1] {
		return "", errors.New("the two differ, so nothing has changed")
	}
	return typed[0], nil
}

func newTokenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "token",
		Short:   "Print a new token for programs that use /api",
		Long:    "Print a new token for programs that use /api, such as Home Assistant. It replaces the earlier one, and cannot be shown again.",
		Example: "  curl -H \"Authorization: Bearer $(sudo aqmd token)\" http://127.0.0.1:9877/api/devices",
	}
	off := cmd.Flags().Bool("off", false, "revoke the token, and make no new one")
	return newControlCommand(cmd, func() (control.Request, error) {
		if *off {
			return control.Request{Command: control.RevokeToken}, nil
		}
		return control.Request{Command: control.Token}, nil
	})
}

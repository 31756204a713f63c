// Command bench measures aqmd beside its peers, in network namespaces.
package main

import (
	"flag"
	"fmt"
	"os"
)

func main() {
	aqmd := flag.String("aqmd", "bin/aqmd", "the binary to measure")
	flag.Parse()
	t, err := compareCake(*aqmd)
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
	_, _ = os.Stdout.WriteString(t.String())
}

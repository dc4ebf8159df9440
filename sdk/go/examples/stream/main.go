// Command stream prints a model's answer for as long as a customer's budgets and quotas have room. It
// reads WEIR_URL and WEIR_TOKEN, and takes the customer's key as its argument.
package main

import (
	"context"
	"fmt"
	"iter"
	"log"
	"os"

	weir "github.com/weir-limits/weir/sdk/go"
)

func main() {
	client, err := weir.New(weir.Config{})
	if err != nil || len(os.Args) != 2 {
		log.Fatal("usage: WEIR_TOKEN=... stream KEY: ", err)
	}
	defer client.Close(context.Background())
	fmt.Println("\nended with:", stream(context.Background(), client, os.Args[1]))
}

func stream(ctx context.Context, client *weir.Client, key string) (err error) {
	guard, err := client.Guard(ctx, weir.Request{APIKey: key, Model: "acme/chat", InputTokens: 900, FitOutput: true})
	if err != nil {
		return err
	}
	defer guard.Done(&err)
	var tokens int64
	for token := range streamModel(guard.Model, guard.OutputCap()) {
		tokens++
		if err := guard.Streamed(tokens); err != nil {
			return err
		}
		fmt.Print(token)
	}
	return nil
}

// streamModel stands for a provider that ignores its cap, and writes 16,000 tokens.
func streamModel(model string, outputCap int64) iter.Seq[string] {
	fmt.Printf("calling %s with a cap of %d\n", model, outputCap)
	return func(yield func(string) bool) {
		for range 16_000 {
			if !yield("#") {
				return
			}
		}
	}
}

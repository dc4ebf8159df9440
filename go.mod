module github.com/weir-limits/weir

go 1.26

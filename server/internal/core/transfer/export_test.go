package transfer

var Excused = excused

-- This file comes last: it loads the counters, runs the operations in order, and writes each
-- changed value once.
for c = 1, counterCount do
  local i = SHAPES + c * 3 - 2
  if input[i + 1] > 0 then
    capacityA[c], capacityB[c] = input[i + 1], input[i + 2]
    loadWindow(c, input[i])
  else
    capacityA[c], capacityB[c] = false, false
    general().loadShape(c, input[i])
  end
end

local position, inputSize = SHAPES + counterCount * 3 + 1, #input
while position <= inputSize do
  local verb = input[position]
  position = (verb == ADMIT and admit or general()[verb])(position + 1)
end

local writes, writeCount = sized(counterCount * 2 + 2), 0
for c = 1, counterCount do
  if dirty[c] then
    writes[writeCount + 1], writes[writeCount + 2] = input[NAMES + c], spans[c] and storeWindow(c) or general().storePeriod(c)
    writeCount = writeCount + 2
  end
end
if stateChanged then
  changedRecords[input[NAMES]] = pack(STATE, 2 ^ 47, epoch, latestCut, fence, announceUntil, checkedAt, server)
end
for name, value in pairs(changedRecords) do
  writes[writeCount + 1], writes[writeCount + 2] = name, value
  writeCount = writeCount + 2
end
if writeCount > 0 then
  call('HSET', COUNTERS, unpack(writes))
end
storeReservations()

if checking then
  for _, key in ipairs(KEYS) do
    call('EXPIRE', key, ARGV[2])
  end
end
if freed then
  local notice = { input[3] }
  for name in pairs(freed) do
    notice[#notice + 1] = name
  end
  call('PUBLISH', input[2], cmsgpack.pack(notice))
end
return cmsgpack.pack(output)

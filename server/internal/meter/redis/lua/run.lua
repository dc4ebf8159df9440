-- This file comes last: it loads the counters, runs the operations in order, and writes each
-- changed value once.
for c = 1, counterCount do
  local i = SHAPES + c * 3 - 2
  if input[i + 1] > 0 then
    capacityA[c], capacityB[c] = input[i + 1], input[i + 2]
    loadWindow(c, input[i])
  else
    capacityA[c], capacityB[c] = false, false
    loadShape(c, input[i])
  end
  dirty[c] = false
end

local verbs = { admit, settle, renew, release, forget, read, cutFamily, setBase, readyFamily, reset }
local position, inputSize = SHAPES + counterCount * 3 + 1, #input
while position <= inputSize do
  position = verbs[input[position]](position + 1)
end

for c = 1, counterCount do
  if dirty[c] then
    writes[writeCount + 1], writes[writeCount + 2] = input[NAMES + c], periods[c] and storePeriod(c) or storeWindow(c)
    writeCount = writeCount + 2
  end
end
for name, record in pairs(changedRecords) do
  write(name, pack(RECORD, record[1], record[2], record[3], record[4]))
end
if stateChanged then
  write(input[NAMES], pack(STATE, 2 ^ 47, epoch, latestCut, fence, announceUntil, checkedAt, server))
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

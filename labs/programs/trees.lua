-- Short-lived trees of small tables, and strings that are built and dropped.
local function tree(depth)
    if depth == 0 then return {} end
    return {tree(depth - 1), tree(depth - 1)}
end

local function count(node)
    return node[1] and 1 + count(node[1]) + count(node[2]) or 1
end

local total = 0
for round = 1, 16 do
    local words = {}
    for index = 1, 5000 do words[index] = ("word"):rep(index % 20) .. index * round end
    total = total + count(tree(14)) + #table.concat(words)
end
print(total)
